/* The standard names, as described in kheap_malloc.h. */
#include "heap.c"

/* Where the blocks come from. The preload library has its own, which maps the largest by
 * themselves. A pointer that is not NULL came from the heap, so there is one. */
#ifdef KHEAP_MALLOC_BLOCKS
#include KHEAP_MALLOC_BLOCKS
#else
INLINE void *malloc_take(size_t size, size_t align, bool cleared)
{
    kheap_t *heap = kheap_malloc_heap();
    if (unlikely(!heap))
        return NULL;
    if (cleared)
        return kheap_calloc(heap, 1, size);
    return align > GRAIN ? kheap_alloc_aligned(heap, size, align) : kheap_alloc(heap, size);
}

#define malloc_resize(block, size) kheap_realloc(kheap_malloc_heap(), block, size)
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

INLINE void *take_locked(size_t size, size_t align, bool cleared)
{
    libc_lock();
    void *block = malloc_take(size, align, cleared);
    libc_unlock();
    return block;
}

void *malloc(size_t size)
{
    return or_errno(take_locked(size, GRAIN, false), ENOMEM);
}

void free(void *block)
{
    if (!block)
        return;
    libc_lock();
    malloc_give(block);
    libc_unlock();
}

void *calloc(size_t count, size_t size)
{
    size_t bytes;
    bool overflows = __builtin_mul_overflow(count, size, &bytes);
    return or_errno(overflows ? NULL : take_locked(bytes, GRAIN, true), ENOMEM);
}

void *realloc(void *block, size_t size)
{
    if (!block)
        return or_errno(take_locked(size, GRAIN, false), ENOMEM);
    if (!size) {
        free(block);
        return NULL;
    }
    libc_lock();
    block = malloc_resize(block, size);
    libc_unlock();
    return or_errno(block, ENOMEM);
}

void *reallocarray(void *block, size_t count, size_t size)
{
    size_t bytes;
    return __builtin_mul_overflow(count, size, &bytes) ? or_errno(NULL, ENOMEM)
                                                       : realloc(block, bytes);
}

void *aligned_alloc(size_t align, size_t size)
{
    return is_power_of_two(align) ? or_errno(take_locked(size, align, false), ENOMEM)
                                  : or_errno(NULL, EINVAL);
}

void *memalign(size_t align, size_t size)
{
#ifndef LIBC_IS_PICOLIBC
    if (align > 1 && align <= SIZE_MAX / 2)
        align = (size_t)1 << order_of(align);
#endif
    return aligned_alloc(align + !align, size);
}

int posix_memalign(void **out, size_t align, size_t size)
{
    if (!is_power_of_two(align) || align < sizeof(void *))
        return EINVAL;
    void *block = take_locked(size, align, false);
    if (!block)
        return ENOMEM;
    *out = block;
    return 0;
}

void *valloc(size_t size)
{
    return memalign(PAGE, size);
}

void *pvalloc(size_t size)
{
    return memalign(PAGE, size > SIZE_MAX - PAGE ? SIZE_MAX : round_up(size + !size, PAGE));
}

size_t malloc_usable_size(void *block)
{
    libc_lock();
    size_t size = block ? malloc_measure(block) : 0;
    libc_unlock();
    return size;
}

int malloc_trim(size_t keep)
{
    (void)keep;
    libc_lock();
    kheap_t *heap = kheap_malloc_heap();
    bool released = heap && kheap_trim(heap);
    libc_unlock();
    return released;
}

#include "libc_extras.c"
