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

#define SPAN_SLOTS_MAX ((size_t)254)
#define SPAN_PAGES_MAX ((size_t)31)

/* Empty spans wait here, oldest first, so that blocks which come and go open and close none. */
#define PARKED_SPANS 20

struct span {
    struct idle_block *free;
    struct span *next, *prev; /* the ring of its class; `next` is NULL while it is full */
    uint8_t countdown; /* frees until it needs attention: its live slots, 1 more while it is parked;
                          just 1 while it is full */
    uint8_t capacity;
    uint8_t size_class;
    unsigned pages : 5; /* at first; thinning may have given some of them up */
    bool parked : 1, thinned : 1;
    uint16_t size, bump; /* of a slot; the offset below which none has been used */
};

#define SPAN_HEADER (2 * GRAIN)

_Static_assert(sizeof(struct span) <= SPAN_HEADER, "the header fits");
_Static_assert(SPAN_SLOTS_MAX < UINT8_MAX && SPAN_PAGES_MAX * MAP_PAGE <= UINT16_MAX, "fields fit");

/* The spans of one class. Each has room, except perhaps the front one. */
struct ring {
    struct span *front;
    uint32_t pages;  /* in these spans and the full ones */
    int16_t tagged;  /* blocks of the class that the store has served, and not had back */
    uint16_t misses; /* those that it has served at all while there was plenty */
};

/* The front of a class without spans. It never has room, so it is never written. */
static const struct span no_span;
#define NO_SPAN ((struct span *)(uintptr_t)&no_span)

INLINE struct span *span_at(uintptr_t page, ptrdiff_t pages_back)
{
    return (struct span *)((page - (size_t)pages_back) * MAP_PAGE);
}

/* Slots are numbered from the top, as they are handed out. */
INLINE char *span_slot(struct span *span, size_t index)
{
    return (char *)span + span->pages * MAP_PAGE - (index + 1) * span->size;
}

INLINE size_t span_index(struct span *span, const void *slot)
{
    return (size_t)(span_slot(span, 0) - (const char *)slot) / span->size;
}

INLINE size_t slots_in(size_t pages, size_t size)
{
    return (pages * MAP_PAGE - SPAN_HEADER) / size;
}

INLINE size_t span_live_slots(const struct span *span)
{
    return span->next ? (size_t)span->countdown - span->parked : span->capacity;
}

INLINE bool span_has_room(const struct span *span)
{
    return span->free || span->bump >= span->size + SPAN_HEADER;
}

/* `size` is the slot size, which the caller knows already. The slot may still have its mark. */
INLINE bool span_take(struct span *span, size_t size, void **block)
{
    struct idle_block *slot = span->free;
    if (slot) {
        span->free = slot->next;
    } else {
        ptrdiff_t bump = (ptrdiff_t)span->bump - (ptrdiff_t)size;
        if (bump < (ptrdiff_t)SPAN_HEADER)
            return false;
        span->bump = (uint16_t)bump;
        slot = (struct idle_block *)(void *)((char *)span + bump);
    }
    span->countdown++;
    *block = slot;
    return true;
}

INLINE void *span_take_first(struct span *span)
{
    span->countdown = 1;
    return (char *)span + (span->bump = (uint16_t)(span->bump - span->size));
}

/* True if the span is now empty, or no longer full. The slot has been marked. */
INLINE bool span_put(struct span *span, struct idle_block *slot)
{
    size_t countdown = span->countdown - (size_t)1;
    OPAQUE(countdown);
    slot->next = span->free;
    span->free = slot;
    span->countdown = (uint8_t)countdown;
    return countdown == 0;
}

/* At the back, where a span that was full has time to gather more free slots. */
INLINE void ring_link(struct ring *ring, struct span *span)
{
    struct span *front = ring->front;
    if (front == NO_SPAN) {
        ring->front = span->next = span->prev = span;
        return;
    }
    span->next = front;
    span->prev = front->prev;
    front->prev->next = span;
    front->prev = span;
}

INLINE void ring_unlink(struct ring *ring, struct span *span)
{
    struct span *next = span->next, *prev = span->prev;
    if (ring->front == span)
        ring->front = next == span ? NO_SPAN : next;
    prev->next = next;
    next->prev = prev;
}

/* Drops the front span, which is full. A parked one stays parked until its turn comes. */
INLINE void ring_advance(struct ring *ring)
{
    struct span *span = ring->front;
    ring_unlink(ring, span);
    span->next = NULL;
    span->countdown = 1;
}

/* A slot of any of the ring's spans, or NULL. It may still have its mark. */
INLINE void *ring_take(struct ring *ring, size_t size)
{
    void *slot = NULL;
    while (ring->front != NO_SPAN && !span_take(ring->front, size, &slot))
        ring_advance(ring);
    return slot;
}

/* Makes the only span of a ring out of pages that the map leads to already. */
INLINE void ring_start(struct ring *ring, struct span *span, size_t pages, size_t size_class,
                       size_t size)
{
    *span = (struct span){.next = span,
                          .prev = span,
                          .capacity = (uint8_t)slots_in(pages, size),
                          .size_class = (uint8_t)size_class,
                          .pages = pages & SPAN_PAGES_MAX,
                          .size = (uint16_t)size,
                          .bump = (uint16_t)(pages * MAP_PAGE)};
    ring->front = span;
    ring->pages += (uint32_t)pages;
}

/* A bit for each slot, by its number. */
struct slot_set {
    size_t word[(SPAN_SLOTS_MAX + WORD_BITS - 1) / WORD_BITS];
};

INLINE bool slot_set_has(const struct slot_set *set, size_t index)
{
    return set->word[index / WORD_BITS] >> index % WORD_BITS & 1;
}

/* Finds the slots that are on the free list. False if that is damaged. */
static bool span_listed_slots(struct span *span, uint64_t key, struct slot_set *listed)
{
    *listed = (struct slot_set){{0}};
    size_t count = slots_in(span->pages, span->size);
    for (struct idle_block *slot = span->free; slot; slot = slot->next) {
        size_t index = span_index(span, slot);
        if (index >= count || span_slot(span, index) != (char *)slot ||
            slot_set_has(listed, index) || !has_idle_mark(key, slot))
            return false;
        listed->word[index / WORD_BITS] |= (size_t)1 << index % WORD_BITS;
    }
    return true;
}

#endif
