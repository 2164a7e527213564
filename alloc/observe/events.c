/* The calls of kheap_events.h. */
#include "../heap/survey.h"
#include "events.h"

void kheap_events_sample(kheap_t *heap, size_t period)
{
    size_t kept = period ? SIZE_MAX / period : 0;
    shared_store(&heap->observers.events.skip, SIZE_MAX - kept, relaxed);
}

/* `draining` passes the reader's side from one hart to the next by release and acquire. */
size_t kheap_events_drain(kheap_t *heap, unsigned cpu, kheap_event_t *out, size_t capacity)
{
    struct events *events = &heap->observers.events;
    size_t idle = 0;
    if (cpu >= CPU_COUNT || !shared_swap_if(&events->ring[cpu].draining, &idle, 1, acquire))
        return 0;
    struct event_ring *ring = &events->ring[cpu];
    size_t read = shared_load(&ring->read, relaxed);
    /* Acquire pairs with the writer's release: the slots are complete. */
    size_t count = min_size(shared_load(&ring->written, acquire) - read, capacity);
    for (size_t i = 0; i < count; i++) {
        out[i] = ring->slot[(read + i) & events->mask];
        out[i].cpu = (uint16_t)cpu;
        if (out[i].kind != KHEAP_EVENT_REALLOC)
            out[i].previous = out[i].address;
    }
    shared_store(&ring->read, read + count, release);
    shared_store(&ring->draining, 0, release);
    return count;
}

void kheap_events_totals(kheap_t *heap, kheap_event_totals_t *out)
{
    struct events *events = &heap->observers.events;
    *out = (kheap_event_totals_t){
        .allocs = shared_load(&events->allocs, relaxed),
        .frees = shared_load(&events->frees, relaxed),
        .reallocs = shared_load(&events->reallocs, relaxed),
        .suspicious = shared_load(&events->suspicious, relaxed),
        .bytes = shared_load(&events->bytes, relaxed),
    };
    out->peak = max_size(shared_load(&events->peak, relaxed), out->bytes);
    for (size_t cpu = 0; cpu < CPU_COUNT; cpu++)
        out->dropped += shared_load(&events->ring[cpu].dropped, relaxed);
}

struct listing {
    struct survey survey;
    kheap_live_block_t *out;
    size_t count, capacity;
};

static void list_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct listing *listing = CONTAINER_OF(walk, struct listing, survey.walk);
    kheap_t *heap = listing->survey.heap;
    if (!live || guard_judge(heap, start, size).freed || listing->count++ >= listing->capacity)
        return;
    struct label label = trailer_read(start, size);
    listing->out[listing->count - 1] =
        (kheap_live_block_t){start, label.size, scope_handle(heap, scope_in(heap, label.record)),
                             (uint16_t)record_site(label.record)};
}

size_t kheap_events_snapshot(kheap_t *heap, kheap_live_block_t *out, size_t capacity)
{
    struct listing listing = {.out = out, .capacity = capacity};
    struct stillness stillness;
    survey_init(&listing.survey, heap, list_block);
    still_heap(heap, &stillness);
    walk_heap(&listing.survey);
    stir_heap(heap, &stillness);
    return listing.count;
}
