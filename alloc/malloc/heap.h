/* The variable that holds the heap behind the standard names. heap.c sets it. The preload library's
 * malloc and free read it directly, to save a call. */
#ifndef KHEAP_MALLOC_HEAP_H
#define KHEAP_MALLOC_HEAP_H

#include "../sync/shared.h"

/* standard_heap is a kheap_t *, or 0, or BEING_MADE. It is stored with release and loaded with
 * acquire, so whoever sees the heap sees it complete. */
static shared_t standard_heap;

/* standard_heap has this value while some thread is making the heap. */
#define BEING_MADE ((size_t)1)

INLINE size_t load_standard_heap(void)
{
    return shared_load(&standard_heap, acquire);
}

#endif
