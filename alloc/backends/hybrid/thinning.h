/* The last resort: a sparse span gives up the pages that no live slot touches, so that a few
 * survivors cannot hold a heap. It keeps its first page and its other pages' entries, so a CPU that
 * is looking up a live slot never sees a change. A slot that loses a page keeps its mark. */
#ifndef KHEAP_HYBRID_THINNING_H
#define KHEAP_HYBRID_THINNING_H

#include "span_life.h"

/* The bits of the pages that a slot touches. */
HELPER uint32_t span_pages_of(const struct span *span, const void *slot)
{
    size_t offset = (size_t)((const char *)slot - (const char *)span);
    return ((uint32_t)2 << (offset + span->size - 1) / MAP_PAGE) -
           ((uint32_t)1 << offset / MAP_PAGE);
}

/* A bit for each slot, by its number. */
struct slot_set {
    size_t word[SPAN_SLOTS_MAX / WORD_BITS];
};

/* Finds the slots that have been used and are not on the free list: the live ones, and those that
 * have lost a page. False if the list is damaged. */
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

/* What a span keeps of the `held` pages: the `needed` ones, and what would leave too many pieces.
 */
static uint32_t pages_to_keep(uint32_t held, uint32_t needed)
{
    for (uint32_t spare = held & ~needed, stretch; spare; spare &= ~stretch) {
        stretch = spare & ~(spare + (spare & -spare)); /* the lowest */
        uint32_t rest = held & ~stretch, starts = rest & ~(rest << 1);
        for (int pieces = 0; pieces < SPAN_PIECES_MAX; pieces++)
            starts &= starts - 1;
        held = starts ? held : rest;
    }
    return held;
}

/* The slots that it has never used are given up too. */
static void span_thin(struct backend *hybrid, struct span *span)
{
    struct slot_set unlisted;
    if (!span_unlisted_slots(hybrid, span, &unlisted)) {
        if (KHEAP_HARDEN)
            span_drop_free_slots(hybrid, span, regions_of(hybrid)->suspect);
        return;
    }
    uint32_t held = span_held_pages(hybrid, span), needed = 1;
    for (size_t word = 0; word < SPAN_SLOTS_MAX / WORD_BITS; word++)
        for (size_t bits = unlisted.word[word]; bits; bits &= bits - 1) {
            uint32_t pages =
                span_pages_of(span, span_slot(span, word * WORD_BITS + lowest_bit(bits)));
            needed |= pages & ~held ? 0 : pages;
        }

    uint32_t kept = pages_to_keep(held, needed);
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

/* A sparse span of the ring, or NULL. Only the front can have filled up since it became sparse. */
HELPER struct span *ring_sparse_span(struct backend *hybrid, struct ring *ring)
{
    struct span *front = ring_trusted_front(hybrid, ring);
    if (front == NO_SPAN || !span_is_trusted(hybrid, front->next))
        return NULL;
    if (front->next != front && front->next->sparse)
        return front->next;
    return front->sparse && span_live_slots(front) <= span_sparse_at(front) ? front : NULL;
}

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
