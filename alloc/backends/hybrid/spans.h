/* Spans: rows of equal slots with no header each, and the rings that hold a class's spans.
 *
 *   | span | spare | never used ........ | slot | slot | slot |      handed out from the top down
 *   ^ on a map page                      ^ bump               ^ on a map page
 *
 * The slots end with the span, so each is aligned as its size is. In the page map, each page of a
 * span counts the pages back to its start. Nothing here touches the store. */
#ifndef KHEAP_SPANS_H
#define KHEAP_SPANS_H

#include "classes.h"

#define SPAN_SLOTS_MAX ((size_t)128) /* which bounds a step of thinning */
#define SPAN_PAGES_MAX ((size_t)31)

struct span {
#if KHEAP_HARDEN
    uint64_t canary; /* the key, which an overflow from below meets first */
#endif
    struct idle_block *free;
    struct span *next, *prev; /* the ring of its class; `next` is NULL while it is full */
    shared_t bump;            /* an address; relaxed, as a slot is passed on after it was taken */
    uint16_t size, small_size;
    uint8_t countdown; /* frees until it needs attention: its live slots above the floor, 1 more
                          while it is parked; just 1 while it is full */
    uint8_t floor;     /* live slots at which it becomes sparse; 0 once it has, or if it cannot */
    uint8_t unused, capacity, size_class;
    uint8_t pages;                   /* at first; thinning may have given some of them up */
    uint8_t parked, thinned, sparse; /* not bool, as a check reads them in whatever state */
};

#define SPAN_HEADER round_up(sizeof(struct span), GRAIN)

_Static_assert(SPAN_SLOTS_MAX < UINT8_MAX && SPAN_PAGES_MAX < 32, "the counts and page sets fit");

/* The spans of one class. Each has room, except perhaps the front one. The sparse ones come next
 * after that, where thinning finds them without a search. */
struct ring {
    struct span *front;
    uint32_t pages;  /* in these spans and the full ones */
    uint32_t misses; /* requests that the store has served, since a span last found no room */
};

/* The front of a class without spans. It never has room, so it is never written. */
static const struct span no_span;
#define NO_SPAN ((struct span *)(uintptr_t)&no_span)

INLINE bool span_is_intact(uint64_t key, const struct span *span)
{
#if KHEAP_HARDEN
    return likely(span->canary == key);
#else
    return (void)key, (void)span, true;
#endif
}

/* The same, and notes one that is not. Nothing is ever again taken from that, or given to it. */
INLINE bool span_is_trusted(struct backend *hybrid, const struct span *span)
{
    if (!KHEAP_HARDEN || span_is_intact(defence_of(hybrid)->key, span))
        return true;
    defence_note(defence_of(hybrid), span);
    return false;
}

INLINE struct span *span_at(uintptr_t page, ptrdiff_t pages_back)
{
    return (struct span *)((page - (size_t)pages_back) * MAP_PAGE);
}

/* Slots are numbered from the top, as they are handed out. */
HELPER char *span_slot(struct span *span, size_t index)
{
    return (char *)span + span->pages * MAP_PAGE - (index + 1) * span->size;
}

HELPER size_t slots_in(size_t pages, size_t size)
{
    return (pages * MAP_PAGE - SPAN_HEADER) / size;
}

/* Whether an address in the span has ever been handed out. If not, it is a block that was freed
 * before the span opened. */
INLINE bool span_has_used(const struct span *span, const void *address)
{
    return (uintptr_t)address >= shared_load(&span->bump, relaxed);
}

HELPER size_t span_used_slots(struct span *span)
{
    return ((uintptr_t)span + span->pages * MAP_PAGE - shared_load(&span->bump, relaxed)) /
           span->size;
}

HELPER size_t span_live_slots(const struct span *span)
{
    return span->next ? (size_t)span->countdown + span->floor - span->parked : span->capacity;
}

INLINE bool span_has_room(const struct span *span)
{
    return span->free || span->unused;
}

/* The lowest of so many slots that have never been used. */
INLINE char *span_bump(struct span *span, size_t size, size_t count)
{
    uintptr_t slot = shared_load(&span->bump, relaxed) - count * size;
    shared_store(&span->bump, slot, relaxed);
    span->unused = (uint8_t)(span->unused - count);
    return (char *)slot;
}

/* For a span in its ring, whose free list has been damaged at `slot`. They all count as live now.
 */
INLINE void span_drop_free_slots(struct backend *hybrid, struct span *span, const void *slot)
{
    defence_note(defence_of(hybrid), slot);
    span->free = NULL;
    span->floor = 0;
    span->countdown = (uint8_t)(span->capacity - span->unused + span->parked);
}

/* `size` is the slot size, which the caller knows already. */
INLINE bool span_take(struct backend *hybrid, struct span *span, size_t size, void **block)
{
    struct idle_block *slot = span->free;
    if (KHEAP_HARDEN && slot && !idle_is_sealed(defence_of(hybrid)->key, slot)) {
        span_drop_free_slots(hybrid, span, slot);
        return false;
    }
    if (slot)
        span->free = slot->next;
    else if (span->unused)
        slot = (void *)span_bump(span, size, 1);
    else
        return false;
    span->countdown++;
    *block = idle_unmark(slot);
    return true;
}

/* True if the span is now sparse or empty, or no longer full. */
INLINE bool span_put(struct span *span, void *slot, uint64_t key)
{
    size_t countdown = span->countdown - (size_t)1;
    OPAQUE(countdown);
    idle_push(&span->free, key, slot);
    span->countdown = (uint8_t)countdown;
    return countdown == 0;
}

/* The front of a ring. A damaged one takes the others out with it: they can only be emptied. */
INLINE struct span *ring_trusted_front(struct backend *hybrid, struct ring *ring)
{
    if (KHEAP_HARDEN && ring->front != NO_SPAN && !span_is_trusted(hybrid, ring->front))
        ring->front = NO_SPAN;
    return ring->front;
}

/* A sparse span goes next to the front. Any other goes at the back, where one that was full has
 * time to gather more free slots. */
INLINE_OR_SHARED void ring_link(struct backend *hybrid, struct ring *ring, struct span *span)
{
    struct span *front = ring_trusted_front(hybrid, ring);
    if (front == NO_SPAN) {
        ring->front = span->next = span->prev = span;
        return;
    }
    struct span *next = span->sparse ? front->next : front;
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

INLINE void span_set_full(struct ring *ring, struct span *span)
{
    ring_unlink(ring, span);
    span->next = NULL;
    span->countdown = 1;
}

/* The first span that has room, or NO_SPAN. A full one leaves the ring. */
INLINE struct span *ring_span_with_room(struct backend *hybrid, struct ring *ring)
{
    struct span *span = ring_trusted_front(hybrid, ring);
    if (span != NO_SPAN && !span_has_room(span)) {
        span_set_full(ring, span);
        span = ring_trusted_front(hybrid, ring);
    }
    return span;
}

/* Makes the only span of a ring out of pages that the map leads to already. */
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
