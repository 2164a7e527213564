/* Walking spans and checking caches. Nothing that they hold is trusted before it is tested. */
#ifndef KHEAP_SPANS_CHECK_H
#define KHEAP_SPANS_CHECK_H

#include "spans.h"

COLD static bool is_span(struct backend *backend, struct span *span)
{
    struct region *region = region_of(backend, span);
    return region && !padding(span, SPAN_PAGE) &&
           *note_at(region->notes, span, BACKEND_NOTE_SHIFT) == 0;
}

COLD static bool span_walk(struct backend *backend, struct block *block, struct walk *walk)
{
    struct span *span = (struct span *)(void *)payload_of(block);
    if (!is_span(backend, span))
        return false;
    if (!span_is_still(backend, span))
        return true;
    size_t size = slot_size(span), capacity = size ? span_capacity(span) : 0;
    if (capacity - 1 >= SPAN_SLOTS_MAX || span->bump > capacity * size)
        return false;

    bool listed[SPAN_SLOTS_MAX] = {false};
    for (struct slot *slot = span->free; slot; slot = slot->next) {
        size_t offset = (uintptr_t)slot - (uintptr_t)span_slots(span), index = offset / size;
        if (index >= capacity || offset % size || listed[index] || slot->mark != span)
            return false;
        listed[index] = true;
    }
    size_t live_slots = 0;
    for (size_t index = 0; index < capacity; index++) {
        bool live = !listed[index] && index * size >= span->bump;
        live_slots += live;
        walk->visit(walk, span_slots(span) + index * size, size, live);
    }
    return span->next ? span->countdown == live_slots : live_slots == capacity;
}

/* A cycle that misses the front cannot pass: the span at which it closes has the wrong `prev`. */
HELPER bool cache_check(struct backend *backend, struct cache *cache)
{
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++) {
        struct span *front = cache->ring[size_class].front, *span = front;
        if (front == &cache->none)
            continue;
        if (!is_span(backend, front))
            return false;
        do {
            if (span->size_class != size_class || !is_span(backend, span->next) ||
                span->next->prev != span)
                return false;
        } while ((span = span->next) != front);
    }
    return true;
}

HELPER size_t cache_largest(const struct cache *cache)
{
    size_t size_class = CLASS_COUNT - 1;
    for (; size_class; size_class--) {
        const struct span *front = cache->ring[size_class].front;
        if (span_has_room(front) || (front->next && front->next != front))
            break;
    }
    return size_class * GRAIN;
}

#endif
