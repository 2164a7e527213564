/* Rings. The spans of one size class are on a circular list, and slots are taken from its front.
 *
 *   front -> sparse spans ... -> other spans ... -> (the front again)
 *
 * Every span of a ring has room, except perhaps the front one: a span that fills up stays there
 * until the next request finds it full. It is then on no list until one of its slots is freed. The
 * sparse spans come right after the front, where thinning finds them without a search. */
#ifndef KHEAP_HYBRID_RINGS_H
#define KHEAP_HYBRID_RINGS_H

#include "spans.h"

struct ring {
    struct span *front;
    uint32_t pages;  /* the map pages of all the class's spans, including the full ones */
    uint32_t misses; /* requests sent to the store since a new span last found no room */
};

/* NO_SPAN is the front of an empty ring, so that the fast path needs no test for NULL. It never has
 * room, so it is never written. */
static const struct span no_span;
#define NO_SPAN ((struct span *)(uintptr_t)&no_span)

/* Returns the front of a ring. If that span is damaged its links cannot be followed, so the whole
 * ring is abandoned. Its other spans hand out no more slots until they become sparse, and join the
 * new ring. */
INLINE struct span *ring_trusted_front(struct backend *hybrid, struct ring *ring)
{
    if (ring->front != NO_SPAN && !span_is_trusted(hybrid, ring->front))
        ring->front = NO_SPAN;
    return ring->front;
}

/* A sparse span goes right after the front, unless the span that is there now is damaged. Any other
 * goes at the back, where one that was full has time to gather more free slots. */
INLINE_OR_SHARED void ring_link(struct backend *hybrid, struct ring *ring, struct span *span)
{
    struct span *front = ring_trusted_front(hybrid, ring);
    if (front == NO_SPAN) {
        ring->front = span->next = span->prev = span;
        return;
    }
    struct span *next = span->sparse && span_is_trusted(hybrid, front->next) ? front->next : front;
    span->next = next;
    span->prev = next->prev;
    next->prev->next = span;
    next->prev = span;
}

HELPER void ring_unlink(struct ring *ring, struct span *span)
{
    struct span *next = span->next, *prev = span->prev;
    if (ring->front == span)
        ring->front = next == span ? NO_SPAN : next;
    prev->next = next;
    next->prev = prev;
}

/* Takes a full span out of its ring. The very next free will bring it back. */
INLINE void span_set_full(struct ring *ring, struct span *span)
{
    ring_unlink(ring, span);
    span->next = NULL;
    span->countdown = 1;
}

/* Returns the first span that has room, or NO_SPAN. A full span at the front leaves the ring. */
INLINE struct span *ring_span_with_room(struct backend *hybrid, struct ring *ring)
{
    struct span *span = ring_trusted_front(hybrid, ring);
    if (span != NO_SPAN && !span_has_room(span)) {
        span_set_full(ring, span);
        span = ring_trusted_front(hybrid, ring);
    }
    return span;
}

/* Writes the header of a new span, and makes it the only one in its ring. The page map must lead to
 * it already. */
HELPER void ring_start(struct ring *ring, struct span *span, size_t pages, size_t size_class,
                       size_t size)
{
    span->free = NULL;
    ring->front = span->next = span->prev = span;
    shared_store(&span->bump, (uintptr_t)span + pages * MAP_PAGE, relaxed);
    span->size = (uint16_t)size;
    span->small_size = (uint16_t)(size < SMALL_LIMIT ? size : 0);
    span->unused = span->capacity = (uint8_t)slots_in(pages, size);
    span->size_class = (uint8_t)size_class;
    span->pages = (uint8_t)pages;
    span->countdown = span->floor = 0;
    span->parked = span->thinned = false;
    span->sparse = true;
    ring->pages += (uint32_t)pages;
}

#endif
