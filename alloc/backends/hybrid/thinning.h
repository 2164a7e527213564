/* Thinning: a sparse span gives the store those of its pages on which no live slot lies. It is done
 * when a request finds no room or the heap is trimmed, and keeps a few surviving slots from holding
 * on to a whole heap.
 *
 *   before   | header, free | free | free | LIVE | free | free |      a box is a map page
 *   after    | header, free |             | LIVE |
 *
 * The span keeps its first page, and the page map's entries for the pages that stay do not change.
 * So a CPU that is looking up a live slot without the lock is not disturbed. A free slot that loses
 * a page leaves the free list, but keeps its mark.
 *
 * A set of a span's pages is a uint32_t, in which bit n is the span's page n. */
#ifndef KHEAP_HYBRID_THINNING_H
#define KHEAP_HYBRID_THINNING_H

#include "span_life.h"

/* Returns the set of pages that a slot touches. */
HELPER uint32_t span_pages_of(const struct span *span, const void *slot)
{
    size_t offset = (size_t)((const char *)slot - (const char *)span);
    return ((uint32_t)2 << (offset + span->size - 1) / MAP_PAGE) -
           ((uint32_t)1 << offset / MAP_PAGE);
}

/* A set of a span's slots has a bit for each, numbered as span_slot does. */
struct slot_set {
    size_t word[SPAN_SLOTS_MAX / WORD_BITS];
};

/* Finds the slots that have been used and are not on the free list. Those are the live ones, and
 * any that lost a page to an earlier thinning. Returns false if the list is damaged, and then the
 * heap's suspect is the span or slot that holds the bad link. */
static bool span_unlisted_slots(struct backend *hybrid, struct span *span, struct slot_set *set)
{
    note_suspect(hybrid, span);
    size_t size = span->size, used = span_used_slots(span);
    for (size_t word = 0, first = 0; first < SPAN_SLOTS_MAX; word++, first += WORD_BITS)
        set->word[word] =
            used <= first ? 0 : SIZE_MAX >> (WORD_BITS - min_size(used - first, WORD_BITS));
    uintptr_t top = (uintptr_t)span_slot(span, 0);
    for (struct idle_block *slot = span->free; slot; slot = slot->next) {
        size_t index = (top - (uintptr_t)slot) / size, bit = (size_t)1 << index % WORD_BITS;
        if (index >= used || top - index * size != (uintptr_t)slot ||
            !(set->word[index / WORD_BITS] & bit))
            return false;
        set->word[index / WORD_BITS] ^= bit;
        note_suspect(hybrid, slot);
        if (!idle_is_sealed(hybrid->view.key, slot))
            return false;
    }
    return true;
}

/* Returns which of its `held` pages a span keeps. It keeps the `needed` ones, and any spare stretch
 * whose loss would leave it in more than SPAN_PIECES_MAX pieces. */
static uint32_t pages_to_keep(uint32_t held, uint32_t needed)
{
    for (uint32_t spare = held & ~needed, stretch; spare; spare &= ~stretch) {
        stretch = spare & ~(spare + (spare & -spare)); /* the lowest adjacent bits */
        uint32_t rest = held & ~stretch;
        uint32_t starts = rest & ~(rest << 1); /* the first page of each piece */
        for (int pieces = 0; pieces < SPAN_PIECES_MAX; pieces++)
            starts &= starts - 1;
        if (!starts)
            held = rest;
    }
    return held;
}

/* Returns the set of pages that a span cannot give up: the header's, and those of its live slots.
 * An unlisted slot that has lost a page already is not a live one. */
INLINE uint32_t span_needed_pages(struct span *span, const struct slot_set *unlisted, uint32_t held)
{
    uint32_t needed = 1;
    for (size_t word = 0; word < SPAN_SLOTS_MAX / WORD_BITS; word++)
        for (size_t bits = unlisted->word[word]; bits; bits &= bits - 1) {
            uint32_t pages =
                span_pages_of(span, span_slot(span, word * WORD_BITS + lowest_bit(bits)));
            if (!(pages & ~held))
                needed |= pages;
        }
    return needed;
}

/* Thins a span. It must be sparse and not parked, because only then is its countdown its number of
 * live slots. The span keeps the live slots, and the free ones that lie wholly in the pages that
 * stay. It gives up the slots that it has never used. */
static void span_thin(struct backend *hybrid, struct span *span)
{
    struct slot_set unlisted;
    if (!span_unlisted_slots(hybrid, span, &unlisted)) {
        if (idle_drops_damaged_lists())
            span_drop_free_slots(hybrid, span, regions_of(hybrid)->suspect);
        return;
    }
    uint32_t held = span_held_pages(hybrid, span);
    uint32_t kept = pages_to_keep(held, span_needed_pages(span, &unlisted, held));

    size_t capacity = span->countdown;
    struct idle_block *slot = span->free;
    span->free = NULL;
    for (struct idle_block *next; slot; slot = next) {
        next = slot->next;
        if (!(span_pages_of(span, slot) & ~kept)) {
            idle_push(&span->free, hybrid->view.key, slot);
            capacity++;
        }
    }
    span->capacity = (uint8_t)capacity;
    span->unused = 0;
    span->thinned = true;
    span_give_pieces(hybrid, span, held & ~kept);
}

/* Returns a sparse span of the ring, or NULL. Slots are taken only from the front, so only that
 * span can have filled up again since it became sparse. */
HELPER struct span *ring_sparse_span(struct backend *hybrid, struct ring *ring)
{
    struct span *front = ring_trusted_front(hybrid, ring);
    if (front == NO_SPAN || !span_is_trusted(hybrid, front->next))
        return NULL;
    if (front->next != front && front->next->sparse)
        return front->next;
    return front->sparse && span_live_slots(front) <= span_sparse_at(front) ? front : NULL;
}

/* The span that is found goes to the back of its ring with a new countdown, so that the next call
 * finds another. A parked span is not thinned, and only goes to the back. */
HELPER bool backend_thin(struct backend *hybrid)
{
    for (size_t size_class = hybrid->tables ? SLOT_CLASSES : 0; size_class--;) {
        struct ring *ring = &hybrid->tables->ring[size_class];
        struct span *span = ring_sparse_span(hybrid, ring);
        if (!span)
            continue;
        if (!span->parked)
            span_thin(hybrid, span);
        ring_unlink(ring, span);
        span_join_ring(hybrid, span, span_live_slots(span));
        if (!span_has_room(span))
            span_set_full(ring, span);
        return true;
    }
    return false;
}

#endif
