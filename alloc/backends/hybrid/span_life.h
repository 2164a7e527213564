/* A span's life: opened from the store, and closed when it is empty. With one CPU it is parked for
 * a while first. */
#ifndef KHEAP_HYBRID_SPAN_LIFE_H
#define KHEAP_HYBRID_SPAN_LIFE_H

#include "gaps.h"

/* The only span of a ring that has none with room: of `most` pages, or as few as `least`. */
HELPER bool span_open(struct backend *hybrid, struct ring *ring, size_t size, size_t least,
                      size_t most)
{
    struct gap gap;
    gap.least = least * MAP_PAGE, gap.most = most * MAP_PAGE, gap.align = MAP_PAGE;
    if (!gap_open(hybrid, &gap, gap.most))
        return false;
    map_fill(hybrid, page_number(gap.from), page_number(gap.from + gap.size), 0, 1);
#if KHEAP_HARDEN
    ((struct span *)(void *)gap.from)->canary = hybrid->view.key;
#endif
    ring_start(ring, (struct span *)(void *)gap.from, gap.size / MAP_PAGE,
               (size_t)(ring - hybrid->tables->ring), size);
    return true;
}

OUTLINE void span_give_pages(struct backend *hybrid, struct ring *ring, char *from, size_t count)
{
    ring->pages -= (uint32_t)count;
    map_fill(hybrid, page_number(from), page_number(from) + count, PAGE_TAGGED, 0);
    gap_close(hybrid, from, count * MAP_PAGE);
}

/* A bit for each page that the span still has. */
COLD static uint32_t span_held_pages(struct backend *hybrid, const struct span *span)
{
    uint32_t held = 0;
    const int8_t *entry = NULL;
    for (size_t page = 0, number = page_number(span); page < span->pages; page++, number++) {
        entry = entry && number % LEAF_PAGES ? entry + 1 : map_entry(hybrid, number);
        held |= (uint32_t)(entry && *entry == (ptrdiff_t)page) << page;
    }
    return held;
}

/* Returns how many stretches those pages made. The span itself may be among them. */
COLD static budget_t span_give_pieces(struct backend *hybrid, struct span *span, uint32_t pages)
{
    struct ring *ring = &hybrid->tables->ring[span->size_class];
    budget_t stretches = 0;
    for (; pages; stretches++) {
        size_t first = lowest_bit(pages), count = lowest_bit(~(pages >> first));
        pages &= pages + ((uint32_t)1 << first);
        span_give_pages(hybrid, ring, (char *)span + first * MAP_PAGE, count);
    }
    return stretches;
}

/* For an empty span. Returns the moves. */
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

/* Each piece of a thinned span is merged by itself when the span closes, in one free. */
#define SPAN_PIECES_MAX 3

/* A span is worth thinning when a quarter of its slots are live, and again when so few are that
 * each can be a piece beside the header. */
INLINE size_t span_sparse_at(const struct span *span)
{
    return span->thinned ? SPAN_PIECES_MAX - 1 : span->capacity / 4;
}

/* Puts a span with so many live slots at the back of its ring. */
INLINE void span_join_ring(struct backend *hybrid, struct span *span, size_t live)
{
    size_t floor = live ? min_size(span_sparse_at(span), live - 1) : 0;
    span->floor = (uint8_t)floor;
    span->countdown = (uint8_t)(live - floor + (PARKED_SPANS && span->parked));
    span->sparse = false;
    ring_link(hybrid, &hybrid->tables->ring[span->size_class], span);
}

/* For a span in its ring whose countdown has run out. True if it is empty, and not just sparse. */
INLINE bool span_has_emptied(struct backend *hybrid, struct span *span)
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

/* Closes a span that has lost its parking place, if it is still empty. Returns the moves. */
ALWAYS_INLINE budget_t span_unpark(struct backend *hybrid, struct span *span)
{
    if (!span || !span_is_trusted(hybrid, span))
        return 0;
    span->parked = false;
    return span->next && !--span->countdown && span_has_emptied(hybrid, span)
               ? span_close(hybrid, span)
               : 0;
}

/* For an empty span. Returns the moves. */
OUTLINE budget_t span_retire(struct backend *hybrid, struct span *span)
{
    struct hybrid_tables *tables = hybrid->tables;
    if (!PARKED_SPANS || unlikely(span->thinned))
        return span_close(hybrid, span);
    size_t place = tables->parking_turn =
        (tables->parking_turn ? tables->parking_turn : PARKED_SPANS) - 1;
    struct span *oldest = tables->parked[place];
    tables->parked[place] = span;
    span->parked = true;
    span->countdown = 1;
    return span_unpark(hybrid, oldest);
}

/* Sees to a span that is no longer full, or is now sparse or empty. Returns the moves. */
OUTLINE budget_t span_settle(struct backend *hybrid, struct span *span)
{
    if (!span->next)
        span_join_ring(hybrid, span, span->capacity - (size_t)1);
    return !span->countdown && span_has_emptied(hybrid, span) ? span_retire(hybrid, span) : 0;
}

HELPER void backend_merge_idle(struct backend *hybrid, budget_t *budget)
{
    for (size_t place = PARKED_SPANS; hybrid->tables && place && *budget > 0; place--) {
        *budget -= span_unpark(hybrid, hybrid->tables->parked[place - 1]);
        hybrid->tables->parked[place - 1] = NULL;
    }
}

#endif
