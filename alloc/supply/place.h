/* Placing a block that the cache did not have: one try under the lock, and then the slow path. */
#ifndef KHEAP_PLACE_H
#define KHEAP_PLACE_H

#include "supply.h"

/* `block` is the answer of the first try. */
OUTLINE COLD void *place_slowly(kheap_t *heap, struct metadata metadata, size_t align, void *block,
                                retry_fn *ask)
{
    struct request request = {metadata, {NULL, gross_size(metadata), align}, block, ask, false,
                              false};
    supply(heap, &request);
    return request.block;
}

OUTLINE COLD bool fails_as_planned(kheap_t *heap)
{
    heap_lock(heap);
    bool fails = core_allocation_is_due(&heap->core);
    heap_unlock(heap);
    return fails;
}

/* What comes before the first try for any new block. False if the call has to fail. */
ALWAYS_INLINE bool may_place(kheap_t *heap, struct metadata metadata, size_t *align, bool may_grow)
{
    if (unlikely(metadata.size >= REQUEST_MAX || *align >= REQUEST_MAX))
        return false;
    if (unlikely(shared_load(&heap->core.fail_allocation, relaxed)) && fails_as_planned(heap))
        return false;
    if (KHEAP_SCAN) /* its links count in grains */
        *align = max_size(*align, GRAIN);
    if (BACKEND_GROWS_AHEAD && may_grow && heap->config.grow)
        grow_ahead(heap, gross_size(metadata), *align);
    return true;
}

/* An idle page block of just the size is better used than a hole, which blocks of any size can
 * fill. But no cache holds page blocks, so a size that could be cached goes to them first only in a
 * batch that has already found no hole. One CPU leaves them to the slow path, where it pays for no
 * lock. */
INLINE bool prefers_page_block(const struct core *core, size_t size)
{
    if (!CPU_CACHES || !HAS_PAGE_BLOCKS || likely(size % PAGE) || !core->page_blocks.idle)
        return false;
    return size > CACHED_SIZE_MAX || core->page_blocks.are_in_demand;
}

/* A labelled block, or NULL. `rejected_size` is from the cache's answer. The caller holds the lock.
 */
ALWAYS_INLINE void *try_first(kheap_t *heap, struct metadata metadata, size_t align,
                              size_t rejected_size, bool may_grow)
{
    size_t size = gross_size(metadata);
    void *block = NULL;
    if (prefers_page_block(&heap->core, size))
        block = core_take_exact_page_block(&heap->core, size, align);
    if (!block)
        block = caches_alloc(&heap->caches, &heap->core, size, align, rejected_size, may_grow);
    with_metadata(heap, block, metadata);
    core_note_low_water(&heap->core);
    return block;
}

/* For KHEAP_NO_WAIT. */
OUTLINE void *place_at_once(kheap_t *heap, struct metadata metadata, size_t align,
                            size_t rejected_size)
{
    if (!may_place(heap, metadata, &align, false))
        return NULL;
    heap_lock(heap);
    void *block = try_first(heap, metadata, align, rejected_size, false);
    if (!block && core_has_page_blocks(&heap->core))
        block = with_metadata(heap, core_take_page_block(&heap->core, gross_size(metadata), align),
                              metadata);
    heap_unlock(heap);
    return block;
}

ALWAYS_INLINE void *place_request(kheap_t *heap, struct metadata metadata, size_t align,
                                  size_t rejected_size, retry_fn *ask)
{
    if (!may_place(heap, metadata, &align, true))
        return NULL;
    heap_lock(heap);
    void *block = try_first(heap, metadata, align, rejected_size, true);
    bool done =
        block && !backend_needs_rebuild(&heap->core.backend) && !caches_are_wanted(&heap->caches);
    heap_unlock(heap);
    return likely(done) ? block : place_slowly(heap, metadata, align, block, ask);
}

OUTLINE void *place_plain(kheap_t *heap, struct metadata metadata, size_t rejected_size)
{
    return place_request(heap, metadata, GRAIN, rejected_size, retry_plain);
}

OUTLINE void *place_aligned(kheap_t *heap, struct metadata metadata, size_t align,
                            size_t rejected_size)
{
    return place_request(heap, metadata, align, rejected_size, retry_aligned);
}

#endif
