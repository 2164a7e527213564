/* Where the preload library's malloc gets its blocks: from the heap, or for the largest ones from a
 * mapping of their own (see pages.h).
 *
 * malloc/calls.h includes this file as KHEAP_MALLOC_BLOCKS. So unlike the rest of this folder it is
 * compiled as part of kheap.c, and the heap's fast paths inline into malloc and free. */
#ifndef PRELOAD_BLOCKS_H
#define PRELOAD_BLOCKS_H

#include "../../heap/allocate.h"
#include "../../heap/free.h"
#include "../../malloc/heap.h"
#include "pages.h"
#include "port.h"
#include "stop.h"

/* Nothing is mapped with the guard, an observer or wiping, because those have to see
 * every block. */
#define MAPS_BLOCKS (TRAILER_SIZE == 0 && !KHEAP_WIPE)

/* A mapped block starts just after the header at the start of a page. So may a block of the heap,
 * by chance, which is why is_mapped checks the seal as well. */
INLINE bool may_be_mapped(const void *block)
{
    return MAPS_BLOCKS && unlikely(((uintptr_t)block - sizeof(struct mapping)) % PAGE == 0);
}

INLINE bool is_mapped(const void *block)
{
    return may_be_mapped(block) && mapping_is_sealed(block);
}

INLINE bool wants_mapping(size_t size)
{
    return MAPS_BLOCKS &&
           unlikely(size >= atomic_load_explicit(&mapping_threshold, memory_order_relaxed));
}

INLINE size_t malloc_measure(void *block)
{
    return is_mapped(block) ? ((struct mapping *)block)[-1].size - sizeof(struct mapping)
                            : kheap_usable_size(kheap_malloc_heap(), block);
}

/* Returns whether the heap has been made and this thread has a number. `standard` is the value of
 * standard_heap. If both are so, the port makes no call, and malloc and free need no stack frame.
 * Every other case jumps to take_unusual_block or give_unusual_block. */
INLINE bool is_set_up(size_t standard)
{
    return likely(standard > BEING_MADE) && likely(thread_number);
}

/* If the process can have no more mappings, a large block comes from the heap after all. */
OUTLINE void *take_unusual_block(size_t size, size_t align, bool cleared, void *caller)
{
    keep_frame();
    void *block = wants_mapping(size) && align <= GRAIN ? mapping_resize(NULL, size) : NULL;
    kheap_t *heap = kheap_malloc_heap();
    if (block || !heap)
        return block;
    block = kheap_alloc_for(heap, size, max_size(align, GRAIN), caller);
    return cleared && block ? __builtin_memset(block, 0, size) : block;
}

OUTLINE void give_unusual_block(void *block, void *caller)
{
    if (is_mapped(block))
        mapping_resize(block, 0);
    else
        deallocate(kheap_malloc_heap(), block, caller);
}

ALWAYS_INLINE void *malloc_take(size_t size, size_t align, bool cleared, void *caller)
{
    size_t standard = load_standard_heap();
    if (wants_mapping(size) || align > GRAIN || !is_set_up(standard))
        return take_unusual_block(size, align, cleared, caller);
    kheap_t *heap = (kheap_t *)standard;
    void *block = allocate(heap, metadata_from(heap, size, caller, true), GRAIN, PLAIN_CALL);
    return cleared && block ? __builtin_memset(block, 0, size) : block;
}

ALWAYS_INLINE void malloc_give(void *block)
{
    size_t standard = load_standard_heap();
    if (may_be_mapped(block) || !is_set_up(standard))
        give_unusual_block(block, CALLER);
    else
        deallocate((kheap_t *)standard, block, NULL);
}

INLINE void *malloc_resize(void *block, size_t size, void *caller)
{
    bool mapped = is_mapped(block);
    void *moved = mapped && size >= 16 * PAGE ? mapping_resize(block, size) : NULL;
    if (moved)
        return moved;
    if (!mapped && !wants_mapping(size))
        return kheap_realloc_for(kheap_malloc_heap(), block, size, GRAIN, caller);
    size_t old_size = malloc_measure(block);
    moved = malloc_take(size, GRAIN, false, caller);
    if (!moved)
        return size <= old_size ? block : NULL;
    __builtin_memcpy(moved, block, min_size(old_size, size));
    malloc_give(block);
    return moved;
}

#define malloc_mapped_bytes() atomic_load(&mapped_bytes)
#define malloc_stop_threads stop_threads
#define malloc_resume_threads resume_threads

#endif
