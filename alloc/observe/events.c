/* The calls of kheap_events.h that read or set the rings and totals. kheap_events_snapshot has to
 * walk the heap, so it is in heap/observed.c. */
#include "events.h"

void kheap_events_sample(kheap_t *heap, size_t period)
{
    size_t kept = period ? SIZE_MAX / period : 0;
    shared_store(&observers_of(heap)->events.skip, SIZE_MAX - kept, relaxed);
}

/* `draining` is a try-lock that admits one reader to a ring. Its release and acquire pass the
 * ring's `read` count from one hart to the next. */
size_t kheap_events_drain(kheap_t *heap, unsigned cpu, kheap_event_t *out, size_t capacity)
{
    struct events *events = &observers_of(heap)->events;
    size_t idle = 0;
    if (cpu >= CPU_COUNT)
        return 0;
    struct event_ring *ring = &events->ring[cpu];
    uintptr_t section = section_enter();
    bool drains = shared_swap_if(&ring->draining, &idle, 1, acquire);
    size_t read = shared_load(&ring->read, relaxed);
    /* Acquire pairs with the release in events_publish, so the slots are complete. */
    size_t count = min_size(shared_load(&ring->written, acquire) - read, capacity);
    section_leave(section);
    if (!drains)
        return 0;
    for (size_t i = 0; i < count; i++) {
        out[i] = ring->slot[(read + i) & events->mask];
        out[i].cpu = (uint16_t)cpu;
        if (out[i].kind != KHEAP_EVENT_REALLOC)
            out[i].previous = out[i].address;
    }
    section = section_enter();
    shared_store(&ring->read, read + count, release);
    shared_store(&ring->draining, 0, release);
    section_leave(section);
    return count;
}

void kheap_events_totals(kheap_t *heap, kheap_event_totals_t *out)
{
    struct events *events = &observers_of(heap)->events;
    observers_enter_section(heap);
    *out = (kheap_event_totals_t){
        .allocs = shared_load(&events->allocs, relaxed),
        .frees = shared_load(&events->frees, relaxed),
        .reallocs = shared_load(&events->reallocs, relaxed),
        .suspicious = shared_load(&events->suspicious, relaxed),
        .bytes = shared_load(&observers_of(heap)->totals.bytes, relaxed),
    };
    out->peak = max_size(shared_load(&observers_of(heap)->totals.peak, relaxed), out->bytes);
    for (size_t cpu = 0; cpu < CPU_COUNT; cpu++)
        out->dropped += shared_load(&events->ring[cpu].dropped, relaxed);
    observers_leave_section(heap);
}
