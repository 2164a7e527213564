/* kheap_scope_adopt and kheap_events_snapshot. Unlike the observers' other calls, these two have to
 * look at blocks, and observe/ knows nothing of the heap's layout. */
#include "resize.h"

#if KHEAP_SCOPES
#include "../observe/nesting.h"

kheap_status_t kheap_scope_adopt(kheap_t *heap, kheap_scope_t scope, void *block)
{
    size_t usable = block ? measure_block(heap, block) : 0;
    if (!usable)
        return KHEAP_INVALID;
    struct call_metadata metadata = trailer_read(block, usable);
    kheap_status_t status = scopes_hand_over(heap, scope, &metadata);
    if (status == KHEAP_OK) {
        observe_hand_over(heap, block, metadata);
        rewrite_metadata(heap, block, usable, metadata);
    }
    return status;
}
#endif

#if KHEAP_EVENTS
struct listing {
    struct survey survey;
    kheap_live_block_t *out;
    size_t count, capacity;
};

static void list_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct listing *listing = CONTAINER_OF(walk, struct listing, survey.walk);
    kheap_t *heap = listing->survey.heap;
    if (!live || !is_in_use(heap, start, size))
        return;
    size_t index = listing->count++;
    if (index >= listing->capacity)
        return;
    struct call_metadata metadata = trailer_glance(start, size);
    listing->out[index] =
        (kheap_live_block_t){start, metadata.size, scope_named_by(heap, metadata.record),
                             (uint16_t)record_site(metadata.record)};
}

size_t kheap_events_snapshot(kheap_t *heap, kheap_live_block_t *out, size_t capacity)
{
    struct listing listing = {.out = out, .capacity = capacity};
    survey_init(&listing.survey, heap, list_block);
    heap_lock(heap);
    core_walk(&heap->core, &listing.survey.walk);
    heap_unlock(heap);
    return listing.count;
}
#endif
