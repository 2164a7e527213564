/* KHEAP_EVENTS: writing an event to the current CPU's ring. A writer never waits; if the ring is
 * full, the event is dropped and counted.
 *
 * An event is written after its block has been obtained and before the block is given up. So for
 * any one address, the sequence numbers are in the order in which things really happened. */
#ifndef KHEAP_OBSERVE_EVENTS_H
#define KHEAP_OBSERVE_EVENTS_H

#include "scopes.h"

#if KHEAP_EVENTS

#define EVENTS_DEFAULT_MAX 1024

HELPER bool events_init(kheap_t *heap, struct table_room *room)
{
    struct events *events = &observers_of(heap)->events;
    size_t capacity = round_up_to_power(observers_of(heap)->config->event_capacity, SIZE_MAX / 2);
    kheap_event_t *slots =
        take_table(room, &capacity, CPU_COUNT * sizeof *slots, EVENTS_DEFAULT_MAX);
    events->mask = capacity - 1;
    events->clock = observers_of(heap)->config->clock;
    events->context = observers_of(heap)->config->context;
    for (size_t cpu = 0; slots && cpu < CPU_COUNT; cpu++)
        events->ring[cpu].slot = slots + cpu * capacity;
    return slots;
}

/* Decides whether a new block is sampled, and returns RECORD_SAMPLED or 0. The draws are multiples
 * of the golden ratio, which spread evenly and follow no short cycle. */
INLINE uint64_t events_draw(kheap_t *heap)
{
    struct events *events = &observers_of(heap)->events;
    size_t skip = shared_load(&events->skip, relaxed);
    if (likely(!skip))
        return RECORD_SAMPLED;
    uintptr_t section = section_enter();
    size_t draw = shared_add(&events->draws, 1, relaxed);
    section_leave(section);
    return scatter(draw) <= skip ? 0 : RECORD_SAMPLED;
}

INLINE void events_count(kheap_t *heap, kheap_event_kind_t kind)
{
    struct events *events = &observers_of(heap)->events;
    shared_t *calls = kind == KHEAP_EVENT_ALLOC ? &events->allocs : &events->reallocs;
    shared_add(kind == KHEAP_EVENT_FREE ? &events->frees : calls, 1, relaxed);
}

INLINE void events_write(kheap_t *heap, kheap_event_kind_t kind, void *previous, void *address,
                         struct call_metadata metadata)
{
    struct events *events = &observers_of(heap)->events;
    uintptr_t state = irq_save();
    struct event_ring *ring = &events->ring[this_cpu()];
    size_t written = shared_load(&ring->written, relaxed);
    size_t sequence = events_next_sequence(events, ring, written);

    /* Acquire pairs with the release in kheap_events_drain, which has finished with the slot. */
    if (written - shared_load(&ring->read, acquire) > events->mask) {
        shared_store(&ring->dropped, shared_load(&ring->dropped, relaxed) + 1, relaxed);
    } else {
        /* Fields that this build never writes stay 0. The drain fills in `cpu`, and `previous` for
         * all kinds of event but a realloc. */
        kheap_event_t *event = &ring->slot[written & events->mask];
        if (KHEAP_SCOPES)
            event->scope = scope_handle(heap, scope_in(heap, metadata.record));
        if (KHEAP_SITES)
            event->site = (uint16_t)record_site(metadata.record);
        if (kind == KHEAP_EVENT_REALLOC)
            event->previous = previous;
        event->sequence = sequence;
        event->address = address;
        event->size = metadata.size;
        event->kind = (uint8_t)kind;
        events_publish(events, ring, written, event);
    }
    irq_restore(state);
}

INLINE void events_note(kheap_t *heap, kheap_event_kind_t kind, void *previous, void *address,
                        struct call_metadata metadata)
{
    if (metadata.record & RECORD_SAMPLED)
        events_write(heap, kind, previous, address, metadata);
}

/* Records a free of an address that is no live block. Such an event is never left out
 * by sampling. */
HELPER void events_suspect(kheap_t *heap, void *address)
{
    struct call_metadata metadata = {0};
#if KHEAP_SCOPES
    metadata.record = scope_offset(heap, observers_of(heap)->scopes.table);
#endif
    uintptr_t section = section_enter();
    shared_add(&observers_of(heap)->events.suspicious, 1, relaxed);
    events_write(heap, KHEAP_EVENT_SUSPICIOUS, address, address, metadata);
    section_leave(section);
}

#else

#define events_init(heap, room) true
#define events_draw(heap) 0u
#define events_count(heap, kind) ((void)0)
#define events_note(heap, kind, previous, address, metadata) ((void)(previous), (void)(address))
#define events_suspect(heap, address) ((void)(heap), (void)(address))

#endif
#endif
