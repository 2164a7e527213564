/* Allocating a block that the cache did not have. There is one try under the lock, which usually
 * succeeds. If it does not, or if the heap has housekeeping to do, the call goes on to supply.h.
 *
 * `rejected_size` is passed along from the cache's answer: see cache/state.h. */
#ifndef KHEAP_PLACE_H
#define KHEAP_PLACE_H

#include "supply.h"

/* `block` is what the first try gave. If it is not NULL, only housekeeping is left to do. */
OUTLINE COLD void *place_slowly(kheap_t *heap, struct call_metadata metadata, size_t align,
                                void *block, retry_fn *retry)
{
    struct request request = {.metadata = metadata,
                              .need = {NULL, gross_size(metadata), align},
                              .block = block,
                              .retry = retry,
                              .is_optional = false,
                              .skips_housekeeping = false};
    supply_request(heap, &request);
    return request.block;
}

/* Counts an allocation, and returns true for the one that the config's `fail_allocation` names. */
OUTLINE COLD bool fails_as_planned(kheap_t *heap)
{
    heap_lock(heap);
    bool fails = core_allocation_must_fail(&heap->core);
    heap_unlock(heap);
    return fails;
}

/* Does what comes before the first try for any new block. Returns false if the call must fail. */
ALWAYS_INLINE bool may_place(kheap_t *heap, struct call_metadata metadata, size_t *align,
                             bool may_grow)
{
    if (unlikely(metadata.size >= REQUEST_MAX || *align >= REQUEST_MAX))
        return false;
    if (unlikely(shared_load(&heap->core.fail_allocation, relaxed)) && fails_as_planned(heap))
        return false;
    if (KHEAP_SCAN) /* the scan's links count in multiples of GRAIN */
        *align = max_size(*align, GRAIN);
    if (BACKEND_GROWS_AHEAD && may_grow && heap->config.grow)
        grow_ahead(heap, gross_size(metadata), *align);
    return true;
}

/* Whether to look for an idle page block before asking the back end. One of just the right size is
 * better used than a hole, which blocks of any size can fill. But no cache holds page blocks, so a
 * size that could be cached prefers them only once a request has found no hole. With one CPU they
 * are left to supply.h, as the extra hold of the lock there costs nothing. */
INLINE bool prefers_page_block(const struct core *core, size_t size)
{
    if (!CPU_CACHES || !HAS_PAGE_BLOCKS || likely(size % PAGE) || !core->page_blocks.idle)
        return false;
    return size > CACHED_SIZE_MAX || core->page_blocks.are_in_demand;
}

/* The first try. Returns a block with its metadata, or NULL. The caller holds the lock. */
ALWAYS_INLINE void *try_first(kheap_t *heap, struct call_metadata metadata, size_t align,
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

/* Allocates for KHEAP_NO_WAIT: from the back end or an idle page block, and never by supply.h. */
OUTLINE void *place_at_once(kheap_t *heap, struct call_metadata metadata, size_t align,
                            size_t rejected_size)
{
    if (!may_place(heap, metadata, &align, false))
        return NULL;
    heap_lock(heap);
    void *block = try_first(heap, metadata, align, rejected_size, false);
    if (!block && core_has_page_blocks(&heap->core)) {
        block = core_take_page_block(&heap->core, gross_size(metadata), align);
        with_metadata(heap, block, metadata);
    }
    heap_unlock(heap);
    return block;
}

ALWAYS_INLINE void *place_request(kheap_t *heap, struct call_metadata metadata, size_t align,
                                  size_t rejected_size, retry_fn *retry)
{
    if (!may_place(heap, metadata, &align, true))
        return NULL;
    heap_lock(heap);
    void *block = try_first(heap, metadata, align, rejected_size, true);
    bool is_done =
        block && !backend_needs_rebuild(&heap->core.backend) && !caches_are_wanted(&heap->caches);
    heap_unlock(heap);
    return likely(is_done) ? block : place_slowly(heap, metadata, align, block, retry);
}

/* place_request is compiled twice. This copy has the usual alignment as a constant. */
OUTLINE void *place_plain(kheap_t *heap, struct call_metadata metadata, size_t rejected_size)
{
    return place_request(heap, metadata, GRAIN, rejected_size, retry_plain);
}

OUTLINE void *place_aligned(kheap_t *heap, struct call_metadata metadata, size_t align,
                            size_t rejected_size)
{
    return place_request(heap, metadata, align, rejected_size, retry_aligned);
}

#endif
