/* Keeps the stack shallow in a build without optimisation. The back ends that small systems use
 * include this file first.
 *
 * The slow path is many small functions deep, which at -O0 take up to 1.7 KiB of a kernel's stack.
 * -Og halves that, and can still be stepped through. The pragma holds for all the code that
 * follows, and so for the layers above the back end too. */
#ifndef KHEAP_SHALLOW_H
#define KHEAP_SHALLOW_H

#if !defined(__OPTIMIZE__) && !defined(__clang__) && !defined(KHEAP_UNOPTIMISED)
#pragma GCC optimize("Og")
#endif

#endif
