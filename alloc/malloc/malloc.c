/* KHEAP_MALLOC: malloc, free and the other standard names, as kheap_malloc.h describes them. This
 * file includes the rest of its folder. */
#include "heap.c"

#include "calls.h"
#include "sbrk.h"

void free(void *block)
{
    if (!block)
        return;
    libc_lock();
    malloc_give(block);
    libc_unlock();
}

void *malloc(size_t size)
{
    return malloc_for(size, wrappers_caller());
}

void *calloc(size_t count, size_t size)
{
    return calloc_for(count, size, wrappers_caller());
}

void *realloc(void *block, size_t size)
{
    return realloc_for(block, size, wrappers_caller());
}

void *reallocarray(void *block, size_t count, size_t size)
{
    size_t bytes;
    return __builtin_mul_overflow(count, size, &bytes)
               ? or_errno(NULL, ENOMEM)
               : realloc_for(block, bytes, wrappers_caller());
}

void *aligned_alloc(size_t align, size_t size)
{
    return ALIGNED_ALLOC_IS_MEMALIGN ? memalign_for(align, size, wrappers_caller())
                                     : aligned_alloc_for(align, size, wrappers_caller());
}

void *memalign(size_t align, size_t size)
{
    return memalign_for(align, size, wrappers_caller());
}

int posix_memalign(void **out, size_t align, size_t size)
{
    if (!is_power_of_two(align) || align < sizeof(void *))
        return EINVAL;
    void *block = take_locked(size, align, false, wrappers_caller());
    if (!block)
        return ENOMEM;
    *out = block;
    return 0;
}

void *valloc(size_t size)
{
    return aligned_alloc_for(PAGE, size, wrappers_caller());
}

void *pvalloc(size_t size)
{
    return pvalloc_for(size, wrappers_caller());
}

size_t malloc_usable_size(void *block)
{
    libc_lock();
    size_t size = block ? malloc_measure(block) : 0;
    libc_unlock();
    return size;
}

/* Returns 1 only if memory really went back. What sbrk would not take does not count. */
int malloc_trim(size_t keep)
{
    (void)keep;
    libc_lock();
    kheap_t *heap = kheap_malloc_heap();
    size_t unreturned_before = shared_load(&unreturned_bytes, relaxed);
    size_t trimmed = heap ? kheap_trim(heap) : 0;
    bool released = trimmed > shared_load(&unreturned_bytes, relaxed) - unreturned_before;
    libc_unlock();
    return released;
}

#include "libc_extras.c"
#if KHEAP_SCAN
#include "roots.c"
#endif
