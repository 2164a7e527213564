/* Spans: rows of equal slots with no header each, and the cache that holds one CPU's spans.
 *
 *   | span | never used ........ | slot | slot | slot |      handed out from the top down
 *   ^ on a span page             ^ bump
 *
 * The note of each page in a span counts the pages back to its start, which is how a slot's span is
 * found from the address. Nothing here touches the store: the front calls these functions without
 * the heap's lock, for a cache that it has claimed. */
#ifndef KHEAP_SPANS_H
#define KHEAP_SPANS_H

#include "tags.h"

#define BACKEND_SPANS 1
#define BACKEND_NOTE_SHIFT 10
#define BACKEND_NOTE_BLANK (-1)
#define SPAN_PAGE ((size_t)1 << BACKEND_NOTE_SHIFT)

/* Class n has slots of n * 16 bytes. Class 0 never has a span. The observers' record must not
 * push a size as common as 1 KiB out of the classes. */
#define SLOT_MAX (1024 + (KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS) * GRAIN)
#define CLASS_COUNT (SLOT_MAX / GRAIN + 1)
#define SPAN_SLOTS_MAX ((size_t)128)

/* The span that was last empty stays in the cache, so that one block coming and going is cheap. An
 * allocation that would fail closes it first, and closing two could pass 500 instructions. With a
 * lock to avoid, more of them pay. */
#define PARKED_SPANS (KHEAP_SMP ? 64 : 1)

/* A parked span up to this long may be handed to another class. */
#define RECYCLED_PAGES_MAX 8

/* A free slot. `mark` is its span's address; a live slot can hold the same bytes by chance, so the
 * mark raises a doubt that only the free list can settle. */
struct MAY_ALIAS slot {
    struct slot *next;
    const struct span *mark;
};

struct span {
    struct slot *free;
    struct span *next, *prev; /* the ring of its class; `next` is NULL while it is full */
    uint32_t countdown;       /* frees until it needs attention: its live slots, or 1 while full */
    uint16_t bump;            /* bytes of slots never used */
    uint8_t size_class;
    bool parked;
#if KHEAP_SMP
    struct cache *owner;
#endif
};

#define SPAN_HEADER ((sizeof(struct span) + GRAIN - 1) / GRAIN * GRAIN)

/* The spans of one class. Each has room, except perhaps the front one. */
struct ring {
    struct span *front;
    uint32_t pages;  /* in these spans and the full ones */
    uint32_t demand; /* for backend_wants_span */
};

/* On 64 bits a ring is 16 bytes, so a slot's size is also its ring's offset. */
struct cache {
    struct span none; /* the front of a class without spans: it never has room */
    struct span *parked[PARKED_SPANS];
    size_t parked_turn;
    struct ring ring[CLASS_COUNT];
};

/* ---- Defined by the back end ---- */

/* Asked each time that a class has no span to serve an allocation. */
static inline bool backend_wants_span(struct ring *ring);

/* These two are called with the heap's lock. The first gives reserved, noted pages, or NULL. */
static inline struct span *backend_open_span(struct backend *backend, struct ring *ring,
                                             size_t size_class);
static inline void backend_close_span(struct backend *backend, struct span *span);

/* ---- Defined by the front ---- */

/* Whether a walk may read the span, which another CPU may be using. */
static inline bool span_is_still(struct backend *backend, const struct span *span);

INLINE size_t class_for(size_t size)
{
    return (size + GRAIN - 1) / GRAIN;
}

/* Spelt out in bytes, or GCC shifts the slot size down and up again. */
INLINE struct ring *ring_for(struct cache *cache, size_t size)
{
    return (void *)((char *)cache->ring + size / GRAIN * sizeof(struct ring));
}

INLINE size_t slot_size(const struct span *span)
{
    return span->size_class * GRAIN;
}

INLINE char *span_slots(struct span *span)
{
    return (char *)span + SPAN_HEADER;
}

INLINE size_t span_capacity(struct span *span)
{
    return (payload_size(block_of(span)) - SPAN_HEADER) / slot_size(span);
}

INLINE size_t span_pages(struct span *span)
{
    return units_of(block_of(span)) / (SPAN_PAGE / GRAIN);
}

/* With more pages, a span of the class would have too many slots. */
INLINE size_t most_pages(size_t size_class)
{
    return size_class * (SPAN_SLOTS_MAX * GRAIN / SPAN_PAGE);
}

/* False for an address outside any span. */
INLINE bool span_find(uintptr_t notes, const void *address, struct span **span)
{
    ptrdiff_t back = *note_at(notes, address, BACKEND_NOTE_SHIFT);
    *span = (struct span *)(((uintptr_t)address / SPAN_PAGE - (size_t)back) * SPAN_PAGE);
    return back >= 0;
}

/* `size` is the slot size, which the caller knows already. */
INLINE bool span_take(struct span *span, size_t size, void **block)
{
    struct slot *slot = span->free;
    size_t bump;
    if (slot) {
        span->free = slot->next;
    } else if (likely(bump = span->bump)) {
        span->bump = (uint16_t)(bump -= size);
        slot = (struct slot *)(void *)(span_slots(span) + bump);
    } else {
        return false;
    }
    span->countdown++;
    slot->mark = NULL;
    *block = slot;
    return true;
}

/* True if the span now needs cache_settle. */
INLINE bool span_put(struct span *span, void *block)
{
    struct slot *slot = block;
    slot->next = span->free;
    slot->mark = span;
    span->free = slot;
    return --span->countdown == 0;
}

INLINE bool slot_is_doubtful(const struct span *span, const void *block)
{
    return ((const struct slot *)block)->mark == span;
}

/* Settles a doubt, in at most SPAN_SLOTS_MAX steps. */
INLINE bool slot_is_live(struct span *span, const void *block)
{
    for (const struct slot *slot = span->free; slot; slot = slot->next)
        if (slot == block)
            return false;
    size_t offset = (uintptr_t)block - (uintptr_t)span_slots(span);
    return offset >= span->bump && offset % slot_size(span) == 0;
}

INLINE void cache_init(struct cache *cache)
{
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++)
        cache->ring[size_class].front = &cache->none;
}

/* At the back, where a span that was full has time to gather more free slots. */
INLINE void cache_link(struct cache *cache, struct span *span)
{
    struct span *front = cache->ring[span->size_class].front;
    if (front == &cache->none) {
        cache->ring[span->size_class].front = span->next = span->prev = span;
        return;
    }
    span->next = front;
    span->prev = front->prev;
    front->prev->next = span;
    front->prev = span;
}

INLINE void cache_unlink(struct cache *cache, struct span *span)
{
    struct span *next = span->next, *prev = span->prev;
    if (cache->ring[span->size_class].front == span)
        cache->ring[span->size_class].front = next == span ? &cache->none : next;
    prev->next = next;
    next->prev = prev;
}

INLINE bool span_has_room(const struct span *span)
{
    return span->free || span->bump;
}

INLINE bool cache_has_span(const struct cache *cache, size_t size_class)
{
    return cache->ring[size_class].front != &cache->none;
}

/* Drops the front span from its ring if it is full, as with one CPU it always is. The class has a
 * span. This is cache_unlink without the lookup of a ring that the caller has at hand. */
INLINE void cache_advance(struct cache *cache, size_t size_class)
{
    struct span *span = cache->ring[size_class].front, *next = span->next, *prev = span->prev;
    if (KHEAP_SMP && span_has_room(span))
        return;
    cache->ring[size_class].front = next == span ? &cache->none : next;
    prev->next = next;
    next->prev = prev;
    span->next = NULL;
    span->countdown = 1;
}

/* Vacates a parking place. Returns its span, unlinked, if that is still empty. */
INLINE struct span *cache_unpark(struct cache *cache, size_t place)
{
    struct span *span = cache->parked[place];
    if (!span)
        return NULL;
    cache->parked[place] = NULL;
    span->parked = false;
    if (span->countdown)
        return NULL;
    cache_unlink(cache, span);
    cache->ring[span->size_class].pages -= (uint32_t)span_pages(span);
    return span;
}

/* Takes the span that would be the next to close, if it suits the class, or gives NULL. One that is
 * long stays with the class that has shown a need for it. */
INLINE struct span *cache_recycle(struct cache *cache, size_t size_class)
{
    size_t place = cache->parked_turn % PARKED_SPANS;
    struct span *span = cache->parked[place];
    if (!span || span->countdown)
        return NULL;
    size_t pages = span_pages(span);
    bool suits = pages <= RECYCLED_PAGES_MAX && pages <= most_pages(size_class) &&
                 pages * SPAN_PAGE > 4 * size_class * GRAIN;
    return suits ? cache_unpark(cache, place) : NULL;
}

/* Under the heap's lock, as a walk reads the owner of every span. */
INLINE void span_own(struct span *span, struct cache *cache)
{
    (void)span, (void)cache;
#if KHEAP_SMP
    span->owner = cache;
#endif
}

/* Makes a class's only span with room out of opened or recycled pages. */
INLINE void cache_adopt(struct cache *cache, struct span *span, size_t size_class)
{
    span->free = NULL;
    span->next = span->prev = span;
    span->countdown = 0;
    span->size_class = (uint8_t)size_class;
    span->parked = false;
    span->bump = (uint16_t)(span_capacity(span) * slot_size(span));
    cache->ring[size_class].pages += (uint32_t)span_pages(span);
    if (KHEAP_SMP) /* a remote free may have linked another meanwhile */
        cache_link(cache, span);
    else
        cache->ring[size_class].front = span;
}

/* Parks an empty span in the oldest place. Returns the span that must close for it, or NULL. */
INLINE struct span *cache_park(struct cache *cache, struct span *span)
{
    size_t place = cache->parked_turn % PARKED_SPANS;
    if (PARKED_SPANS > 1)
        cache->parked_turn++;
    struct span *oldest = cache_unpark(cache, place);
    cache->parked[place] = span;
    span->parked = true;
    return oldest;
}

/* Sees to a span that is no longer full, or is now empty. Returns a span to close, or NULL. */
INLINE struct span *cache_settle(struct cache *cache, struct span *span)
{
    if (span->next)
        return span->parked ? NULL : cache_park(cache, span);
    span->countdown = (uint32_t)span_capacity(span) - 1; /* not 0: a span has several slots */
    cache_link(cache, span);
    return NULL;
}

#endif
