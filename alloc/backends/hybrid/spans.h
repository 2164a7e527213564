/* Spans. A span is a few map pages (of 1 KiB) that are cut into equal *slots*. A slot has no header
 * of its own: the page map leads from its address to the span's header, which has the size.
 *
 *   | struct span | spare | never used ........ | slot | slot | slot |
 *   ^ on a map page                             ^ bump               ^ on a map page
 *
 * Slots are handed out from the top down, and a freed slot goes on the span's free list, from which
 * it is reused first. The slots end where the span does, so each is aligned to the largest power
 * of two that divides its size.
 *
 * This file takes slots from one span and puts them back. rings.h keeps the spans of a size class
 * together, and span_life.h opens and closes them. */
#ifndef KHEAP_SPANS_H
#define KHEAP_SPANS_H

#include "canary.h"
#include "classes.h"

#define SPAN_SLOTS_MAX ((size_t)128) /* this bounds the time that thinning one span takes */
#define SPAN_PAGES_MAX ((size_t)31)

/* Most frees only put a slot on the free list. Three need more: the first free in a full span,
 * the one that makes it *sparse* (worth thinning), and the one that empties it. So that the
 * fast path tests for all three at once, a span does not count its live slots. It counts down the
 * frees until the next of these events: taking a slot adds 1 to `countdown`, a free subtracts 1,
 * and at 0 span_settle is called. `floor` is the number of slots that will be live by then.
 *
 * A span of 16 slots, which is sparse when a quarter of them are live, goes through these states:
 *
 *                                               live   countdown   floor
 *   it opens                                      0        0         0
 *   16 slots are taken                           16       16         0
 *   a request finds it full: it leaves its ring  16        1         0
 *   1 free: it joins the ring again              15       11         4
 *   2 slots are freed and 1 is taken             14       10         4
 *   10 frees: it is sparse                        4        4         0
 *   4 frees: it is empty, and is parked           0        1         0
 *
 * So for a span in its ring, live = countdown + floor - parked. The extra 1 of a parked span keeps
 * the countdown above 0, so that its slots can come and go on the fast path alone. */
struct span {
    SPAN_CANARY
    struct idle_block *free;
    struct span *next, *prev; /* its ring; `next` is NULL while it is out of the ring, being full */
    shared_t bump;            /* the address of the lowest slot that has ever been handed out */
    uint16_t size;            /* the bytes of a slot */
    uint16_t small_size;      /* `size` if that is below SMALL_LIMIT, and otherwise 0 */
    uint8_t countdown, floor;
    uint8_t unused;   /* the slots below `bump` that can still be handed out */
    uint8_t capacity; /* all of its slots: live, free and unused */
    uint8_t size_class;
    uint8_t pages; /* its length when it opened; thinning may have given some of these up */

    /* The flags are 0 or 1. They are not bool, because the checks read them from damaged spans. */
    uint8_t parked;  /* it has a place among the parked spans, though it may be in use again */
    uint8_t thinned; /* it has been thinned, and may lack some of its pages */
    uint8_t sparse;  /* it is new, or has come down to its floor since it joined its ring */
};

#define SPAN_HEADER round_up(sizeof(struct span), GRAIN)

_Static_assert(SPAN_SLOTS_MAX < UINT8_MAX && SPAN_PAGES_MAX < 32, "the counts and page sets fit");

/* Returns the span that a page is in. `pages_back` is the page's entry in the page map. */
INLINE struct span *span_at(uintptr_t page, ptrdiff_t pages_back)
{
    return (struct span *)((page - (size_t)pages_back) * MAP_PAGE);
}

/* Slots are numbered from the top, in the order in which they are first handed out. */
HELPER char *span_slot(struct span *span, size_t index)
{
    return (char *)span + span->pages * MAP_PAGE - (index + 1) * span->size;
}

HELPER size_t slots_in(size_t pages, size_t size)
{
    return (pages * MAP_PAGE - SPAN_HEADER) / size;
}

/* Returns whether the span has ever handed out this address. If it has not, a program that frees
 * the address is freeing a block that was there before the span opened. The load can be relaxed,
 * because a slot reaches another CPU only after it was taken. */
INLINE bool span_has_used(const struct span *span, const void *address)
{
    return (uintptr_t)address >= shared_load(&span->bump, relaxed);
}

/* Returns the number of slots that have ever been handed out. */
HELPER size_t span_used_slots(struct span *span)
{
    return ((uintptr_t)span + span->pages * MAP_PAGE - shared_load(&span->bump, relaxed)) /
           span->size;
}

HELPER size_t span_live_slots(const struct span *span)
{
    return span->next ? (size_t)span->countdown + span->floor - span->parked : span->capacity;
}

/* Returns the length of the free list of a span that is in its ring and not parked. */
INLINE size_t span_listed_slots(const struct span *span)
{
    return (size_t)span->capacity - span->countdown - span->floor - span->unused;
}

INLINE bool span_has_room(const struct span *span)
{
    return span->free || span->unused;
}

/* Takes `count` slots that have never been used, and returns the lowest of them. */
INLINE char *span_bump(struct span *span, size_t size, size_t count)
{
    uintptr_t slot = shared_load(&span->bump, relaxed) - count * size;
    shared_store(&span->bump, slot, relaxed);
    span->unused = (uint8_t)(span->unused - count);
    return (char *)slot;
}

/* Notes that a span's free list is damaged at `slot`, and abandons the list. The slots that were on
 * it count as live from now on. The span must be in its ring. */
INLINE void span_drop_free_slots(struct backend *hybrid, struct span *span, const void *slot)
{
    defence_note(defence_of(hybrid), slot);
    span->free = NULL;
    span->floor = 0;
    span->countdown = (uint8_t)(span->capacity - span->unused + span->parked);
}

/* Takes a slot into *block. Returns false if the span has none, or its free list is damaged. `size`
 * is the span's slot size, which the caller knows already. */
INLINE bool span_take(struct backend *hybrid, struct span *span, size_t size, void **block)
{
    struct idle_block *slot = span->free;
    if (slot && !idle_is_sealed(defence_key(defence_of(hybrid)), slot)) {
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

/* Frees a slot. Returns true if the countdown has run out, and then span_settle must follow. */
INLINE bool span_put(struct span *span, void *slot, uint64_t key)
{
    size_t countdown = span->countdown - (size_t)1;
    OPAQUE(countdown);
    idle_push(&span->free, key, slot);
    span->countdown = (uint8_t)countdown;
    return countdown == 0;
}

#endif
