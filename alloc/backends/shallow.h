/* For a back end that small systems use. The slow path is many small functions deep, which at -O0
 * take up to 1.7 KiB of a kernel's stack. -Og halves that and can still be stepped through. It
 * holds for all that follows, the layers above too. */
#ifndef KHEAP_SHALLOW_H
#define KHEAP_SHALLOW_H

#if !defined(__OPTIMIZE__) && !defined(__clang__) && !defined(KHEAP_UNOPTIMISED)
#pragma GCC optimize("Og")
#endif

#endif
