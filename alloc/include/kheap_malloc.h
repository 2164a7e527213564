/* KHEAP_MALLOC: malloc and its relatives, on one kheap. Their declarations are your libc's; this
 * header has only the calls that choose and inspect their heap.
 *
 * The library defines malloc, free, calloc, realloc, reallocarray, aligned_alloc, posix_memalign,
 * memalign, valloc, pvalloc, malloc_usable_size and malloc_trim. With glibc, newlib or picolibc it
 * also defines the rest of that libc's allocator: mallinfo, mallopt, malloc_stats, newlib's
 * _malloc_r and so on. With KHEAP_SITES or KHEAP_GUARD it adds weak versions of strdup and strndup,
 * so that their blocks are put down to their callers.
 *
 * Compile the library with your program's libc flags, such as --specs=nano.specs. It takes
 * -ffreestanding to mean that there is no libc, and so no errno and no lock. If you need that flag
 * and do link a libc, add -DKHEAP_MALLOC_LIBC=1. CMake and `make install` use the libc if the
 * compiler has one; to do without, put -ffreestanding in their C flags.
 *
 * In these ways the library behaves like the allocator that it replaces:
 *   - It takes that allocator's lock: newlib's __malloc_lock, picolibc's retargetable lock, or on a
 *     hosted system a mutex that is safe across fork.
 *   - It shares sbrk with the program.
 *   - malloc(0) gives a block. realloc(p, 0) frees and gives NULL, except on full newlib, where it
 *     gives a block.
 *   - On picolibc, every new byte is cleared.
 *   - A failure sets errno to ENOMEM, or to EINVAL for an alignment that the libc would refuse.
 *
 * In these ways it differs:
 *   - A double free or a foreign pointer is a fault. picolibc and nano newlib may overlook those.
 *   - On newlib, an alignment such as 24 is rounded up, as glibc does.
 *   - mallopt changes nothing, and always returns 1.
 *   - malloc_stats, malloc_usable_size and mallinfo give kheap's figures. With newlib or picolibc,
 *     malloc_stats prints only if the program links fprintf anyway.
 *   - posix_memalign returns its error, and leaves errno alone.
 *   - sbrk is asked for whole pages of 4 KiB, so without __heap_end, less than a page may stay
 *     unused. With scopes, sites or events, the first call takes 128 KiB, or all that there is; on
 *     glibc it takes 8 MiB.
 *   - The heap's own state takes up to 2 KiB, so a heap of under 3 KiB may serve nothing.
 *   - free never lowers the program break; malloc_trim does.
 *   - With KHEAP_SMP, the heap's own lock replaces the libc's, so that interrupt handlers may
 *     allocate. Then no other task may allocate while you call sbrk or fork. The two shared
 *     libraries below do allow fork.
 *
 * On Linux, `make install` builds libkheap-preload.so, with the FEATURES that you give it:
 *   - Up to 1,023 threads, or 63 with events, have a cache each. Further threads share one cache
 *     and one current scope.
 *   - A block of 256 KiB or more is a mapping of its own, so a second free of it is a segmentation
 *     fault. That threshold rises to the sizes that the program frees, up to 32 MiB. With the
 *     guard, wiping, scopes, sites or events, no block is a mapping of its own.
 *   - Frees give pages back while over 8 MiB, and over an eighth of the heap, could go.
 *   - mallopt changes nothing here either.
 *
 * libkheap-leaks.so is the same library plus the scan, scopes, events and C++'s operator new. It
 * records call stacks of 16 frames, or of n with `make install SITE_DEPTH=n`. Pass any other macros
 * in CFLAGS. */
#ifndef KHEAP_MALLOC_H
#define KHEAP_MALLOC_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Chooses the heap that malloc uses. Returns KHEAP_INVALID if one is in use already. */
kheap_status_t kheap_malloc_use(kheap_t *heap);

/* Returns the heap that malloc uses, for statistics and the like, and makes it now if need be.
 * Returns NULL if there is none. Without KHEAP_SMP, no other task may allocate while you call
 * kheap's own functions on this heap. */
kheap_t *kheap_malloc_heap(void);

/* Unless you have chosen a heap, the first allocation calls this function to make one. The
 * library's version is weak, so you may define your own, which must not call malloc.
 *
 * The library's version makes a heap that grows by sbrk, or newlib's _sbrk, if the program has
 * that, and never past __heap_end. If the linker script has __heap_start and __heap_end, as
 * picolibc's does, and no sbrk hands that memory out, the heap takes all of it at once. An sbrk of
 * your own in an archive is linked only if something else needs it, or with -u sbrk. With
 * KHEAP_SMP, sbrk runs under a lock, with interrupts off.
 *
 * With KHEAP_SITES, the table of sites gets 8,192 entries under glibc. Elsewhere it gets up to 1/16
 * of the linker script's heap, or up to 32 KiB of sbrk's. -DKHEAP_MALLOC_SITES=n sets the number of
 * entries. KHEAP_MALLOC_SCOPES and KHEAP_MALLOC_EVENTS do so for the other tables. */
kheap_t *kheap_malloc_make_heap(void);

/* With KHEAP_SCAN, runs kheap_scan on malloc's heap, and finds the roots by itself.
 *
 * With picolibc, the roots are the data, bss and stack of its linker script. With glibc on Linux,
 * they are all private, writable mappings, which include other threads' stacks. Anywhere else the
 * result is KHEAP_SCAN_FAILED: call kheap_scan with your own roots.
 *
 * On Linux:
 *   - The scan fails without /proc.
 *   - The shared libraries stop the other threads, by ptrace, and read their registers. Where that
 *     is forbidden, or under a debugger, they say so on stderr and scan without. A thread that is
 *     stopped in epoll_wait gets EINTR.
 *   - A statically linked glibc makes the pointers to a few blocks read-only, so those blocks are
 *     reported as lost.
 *   - The result and the thread-local variables of a thread that has ended stay roots, unless you
 *     set GLIBC_TUNABLES=glibc.pthread.stack_cache_size=0. */
size_t kheap_malloc_scan(void);

#ifdef __cplusplus
}
#endif
#endif
