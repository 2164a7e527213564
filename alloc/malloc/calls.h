/* The bodies of malloc, calloc, realloc and the aligned calls, each with a `caller` argument.
 *
 * No standard name allocates by calling another, because the outer one would then be recorded as
 * the block's site. Instead each passes its own return address to one of the `_for` functions. */
#ifndef KHEAP_MALLOC_CALLS_H
#define KHEAP_MALLOC_CALLS_H

#include "../include/kheap_malloc.h"
#include "libc.h"

#ifndef LIBC_HAS_MALLINFO /* otherwise <malloc.h> has declared it */
void free(void *block);
#endif

/* malloc_take, malloc_resize, malloc_give and malloc_measure say where blocks come from. By default
 * that is the heap. The preload library supplies its own versions, which give the largest blocks
 * mappings of their own. Only malloc_take can find that there is no heap, because the others are
 * given a block that came from one. */
#ifdef KHEAP_MALLOC_BLOCKS
#include KHEAP_MALLOC_BLOCKS
#else
ALWAYS_INLINE void *malloc_take(size_t size, size_t align, bool cleared, void *caller)
{
    kheap_t *heap = kheap_malloc_heap();
    void *block = likely(heap) ? kheap_alloc_for(heap, size, max_size(align, GRAIN), caller) : NULL;
    return cleared && block ? __builtin_memset(block, 0, size) : block;
}

#define malloc_resize(block, size, caller)                                                         \
    kheap_realloc_for(kheap_malloc_heap(), block, size, GRAIN, caller)
#define malloc_give(block) kheap_free(kheap_malloc_heap(), block)
#define malloc_measure(block) kheap_usable_size(kheap_malloc_heap(), block)
#define malloc_mapped_bytes() ((size_t)0)
#endif

INLINE void *or_errno(void *block, int number)
{
    if (unlikely(!block))
        set_errno(number);
    return block;
}

ALWAYS_INLINE void *take_locked(size_t size, size_t align, bool cleared, void *caller)
{
    keep_frame();
    libc_lock();
    char *block = malloc_take(size, align, cleared && !MALLOC_CLEARS, caller);
    size_t usable = MALLOC_CLEARS && block ? malloc_measure(block) : 0;
    libc_unlock();
    return MALLOC_CLEARS && block ? __builtin_memset(block, 0, usable) : block;
}

ALWAYS_INLINE void *malloc_for(size_t size, void *caller)
{
    return or_errno(take_locked(size, GRAIN, false, caller), ENOMEM);
}

static void *calloc_for(size_t count, size_t size, void *caller)
{
    size_t bytes;
    bool overflows = __builtin_mul_overflow(count, size, &bytes);
    return or_errno(overflows ? NULL : take_locked(bytes, GRAIN, true, caller), ENOMEM);
}

static void *realloc_for(void *block, size_t size, void *caller)
{
    if (!block)
        return malloc_for(size, caller);
    if (!size && REALLOC_TO_0_FREES) {
        free(block);
        return NULL;
    }
    keep_frame();
    libc_lock();
    size_t kept = MALLOC_CLEARS ? min_size(malloc_measure(block), size) : 0;
    block = malloc_resize(block, size, caller);
    size_t usable = MALLOC_CLEARS && block ? malloc_measure(block) : 0;
    libc_unlock();
    if (usable > kept)
        __builtin_memset((char *)block + kept, 0, usable - kept);
    return or_errno(block, ENOMEM);
}

static void *aligned_alloc_for(size_t align, size_t size, void *caller)
{
    return is_power_of_two(align) ? or_errno(take_locked(size, align, false, caller), ENOMEM)
                                  : or_errno(NULL, EINVAL);
}

static void *memalign_for(size_t align, size_t size, void *caller)
{
    if (MEMALIGN_ROUNDS_UP && align > 1 && align <= SIZE_MAX / 2)
        align = (size_t)1 << order_of(align);
    return aligned_alloc_for(max_size(align, 1), size, caller);
}

static void *pvalloc_for(size_t size, void *caller)
{
    size = size > SIZE_MAX - PAGE ? SIZE_MAX : round_up(max_size(size, 1), PAGE);
    return aligned_alloc_for(PAGE, size, caller);
}

#endif
