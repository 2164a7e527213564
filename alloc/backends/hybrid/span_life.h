/* A span's life. It opens in a gap of the store, and then changes state each time that its
 * countdown runs out (see struct span):
 *
 *   open -> full -> back in its ring -> sparse -> empty -> parked -> closed
 *
 * A span may skip states, or fill up again at any time. Closing gives its pages back to the store.
 * The functions that may close a span return the work units that they spent. */
#ifndef KHEAP_HYBRID_SPAN_LIFE_H
#define KHEAP_HYBRID_SPAN_LIFE_H

#include "gaps.h"

/* Opens a span for a ring that has none with room. It gets `most` pages if it can, and at least
 * `least`. Returns false if the store has no such gap. */
HELPER bool span_open(struct backend *hybrid, struct ring *ring, size_t size, size_t least,
                      size_t most)
{
    struct gap gap;
    gap.least = least * MAP_PAGE, gap.most = most * MAP_PAGE, gap.align = MAP_PAGE;
    if (!gap_open(hybrid, &gap, gap.most))
        return false;
    map_fill(hybrid, page_number(gap.from), page_number(gap.from + gap.size), 0, 1);
    span_set_canary(hybrid->view.key, (struct span *)(void *)gap.from);
    ring_start(ring, (struct span *)(void *)gap.from, gap.size / MAP_PAGE,
               (size_t)(ring - hybrid->tables->ring), size);
    return true;
}

/* Gives `count` adjacent pages of one of the ring's spans back to the store. */
OUTLINE void span_give_pages(struct backend *hybrid, struct ring *ring, char *from, size_t count)
{
    ring->pages -= (uint32_t)count;
    map_fill(hybrid, page_number(from), page_number(from) + count, PAGE_TAGGED, 0);
    gap_close(hybrid, from, count * MAP_PAGE);
}

/* Returns the set of pages that a span still has after any thinning: bit n is its page n. */
COLD static uint32_t span_held_pages(struct backend *hybrid, const struct span *span)
{
    uint32_t held = 0;
    const int8_t *entry = NULL;
    for (size_t page = 0, number = page_number(span); page < span->pages; page++, number++) {
        bool is_in_same_leaf = entry && number % LEAF_PAGES;
        entry = is_in_same_leaf ? entry + 1 : map_entry(hybrid, number);
        if (entry && *entry == (ptrdiff_t)page)
            held |= (uint32_t)1 << page;
    }
    return held;
}

/* Gives a set of the span's pages back to the store, and returns in how many contiguous pieces. The
 * set may include the page with the header, so the header is read only at the start. */
COLD static budget_t span_give_pieces(struct backend *hybrid, struct span *span, uint32_t pages)
{
    struct ring *ring = &hybrid->tables->ring[span->size_class];
    budget_t pieces = 0;
    for (; pages; pieces++) {
        size_t first = lowest_bit(pages), count = lowest_bit(~(pages >> first));
        pages &= pages + ((uint32_t)1 << first); /* the carry clears the lowest piece */
        span_give_pages(hybrid, ring, (char *)span + first * MAP_PAGE, count);
    }
    return pieces;
}

/* Gives an empty span back to the store. */
OUTLINE budget_t span_close(struct backend *hybrid, struct span *span)
{
    struct ring *ring = &hybrid->tables->ring[span->size_class];
    ring_unlink(ring, span);
    gap_count(hybrid, span, span->pages, -1);
    if (unlikely(span->thinned))
        return 2 * span_give_pieces(hybrid, span, span_held_pages(hybrid, span));
    span_give_pages(hybrid, ring, (char *)span, span->pages);
    return 1;
}

/* Thinning leaves a span in at most this many pieces, because the one free that closes the span has
 * to merge each of them into the store. */
#define SPAN_PIECES_MAX 3

/* Returns the number of live slots at which a span is worth thinning. The first time, that is a
 * quarter of its slots. After that, it is so few that each slot and the header can be a piece. */
INLINE size_t span_sparse_at(const struct span *span)
{
    return span->thinned ? SPAN_PIECES_MAX - 1 : span->capacity / 4;
}

/* Puts a span that has `live` slots at the back of its ring, and starts its countdown. */
INLINE void span_join_ring(struct backend *hybrid, struct span *span, size_t live)
{
    size_t floor = live ? min_size(span_sparse_at(span), live - 1) : 0;
    span->floor = (uint8_t)floor;
    span->countdown = (uint8_t)(live - floor + (span_is_parked(span) ? 1 : 0));
    span->sparse = false;
    ring_link(hybrid, &hybrid->tables->ring[span->size_class], span);
}

/* Handles a span in its ring whose countdown has run out. Returns true if the span is empty.
 * Otherwise it has only reached its floor: it becomes sparse, and counts down to being empty. */
INLINE bool span_end_countdown(struct backend *hybrid, struct span *span)
{
    struct ring *ring = &hybrid->tables->ring[span->size_class];
    if (!span->floor)
        return true;
    span->countdown = span->floor;
    span->floor = 0;
    span->sparse = true;
    if (span != ring->front) {
        ring_unlink(ring, span);
        ring_link(hybrid, ring, span);
    }
    return false;
}

/* Ends the parking of a span, and closes it if it is still empty. `span` may be NULL. */
ALWAYS_INLINE budget_t span_unpark(struct backend *hybrid, struct span *span)
{
    if (!span || !span_is_trusted(hybrid, span))
        return 0;
    span->parked = false;
    if (!span->next) /* it is full, so its countdown has no extra 1 */
        return 0;
    span->countdown--;
    if (span->countdown)
        return 0;
    bool is_empty = span_end_countdown(hybrid, span);
    return is_empty ? span_close(hybrid, span) : 0;
}

/* Parks an empty span in the place of the one that has been parked longest. A span that has been
 * thinned is closed at once, as is any span in a build that parks none. */
OUTLINE budget_t span_retire(struct backend *hybrid, struct span *span)
{
    struct hybrid_tables *tables = hybrid->tables;
    if (!PARKED_SPANS || unlikely(span->thinned))
        return span_close(hybrid, span);
    size_t place = (tables->parking_turn ? tables->parking_turn : PARKED_SPANS) - 1;
    tables->parking_turn = place;
    struct span *oldest = tables->parked[place];
    tables->parked[place] = span;
    span->parked = true;
    span->countdown = 1;
    return span_unpark(hybrid, oldest);
}

/* Handles a span whose countdown has run out: it is no longer full, or is now sparse or empty. */
OUTLINE budget_t span_settle(struct backend *hybrid, struct span *span)
{
    if (!span->next)
        span_join_ring(hybrid, span, span->capacity - (size_t)1);
    if (span->countdown)
        return 0;
    bool is_empty = span_end_countdown(hybrid, span);
    return is_empty ? span_retire(hybrid, span) : 0;
}

HELPER void backend_merge_idle(struct backend *hybrid, budget_t *budget)
{
    for (size_t place = PARKED_SPANS; hybrid->tables && place && *budget > 0; place--) {
        *budget -= span_unpark(hybrid, hybrid->tables->parked[place - 1]);
        hybrid->tables->parked[place - 1] = NULL;
    }
}

#endif
