/* Gaps: whole map pages that are taken out of the store, to be a span or a run.
 *
 *   ... | tagged block | fence |   gap   |   gap   | 8 unused bytes | tagged block | ...
 *
 * The store's row of tagged blocks ends with a fence before a gap, and a new row starts after it.
 * The page map tells when the neighbour is another gap, and then nothing comes between the two. So
 * pages that are allocated side by side waste no memory. */
#ifndef KHEAP_HYBRID_GAPS_H
#define KHEAP_HYBRID_GAPS_H

#include "tables.h"

/* When no free block is sure to hold an aligned gap, up to this many smaller ones are tried. */
#define GAP_PROBES 8

OUTLINE bool is_gap_page(struct backend *hybrid, const char *address)
{
    const int8_t *entry = map_entry(hybrid, page_number(address));
    return entry && is_gap_entry(*entry);
}

INLINE bool gap_ends_at(struct backend *hybrid, const char *address)
{
    return !padding(address, MAP_PAGE) && is_gap_page(hybrid, address - 1);
}

INLINE bool gap_starts_at(struct backend *hybrid, const char *address)
{
    return !padding(address, MAP_PAGE) && is_gap_page(hybrid, address);
}

/* Returns the lowest address at which a gap could start in a free block, if the block were large
 * enough. A block that starts its row lets the new gap touch the one before it. Otherwise a fence
 * must fit before the gap, and what is left before the fence must be nothing or a whole block. */
INLINE char *gap_place(struct backend *hybrid, struct block *block, size_t align)
{
    char *row = payload_of(block) - GRAIN;
    if (!padding(row, align) && gap_ends_at(hybrid, row))
        return row;
    char *from = row + GRAIN + padding(row + GRAIN, align);
    return from == row + 2 * GRAIN ? from + align : from; /* one unit is too small for a block */
}

/* A request for a gap, and its answer. */
struct gap {
    size_t least, most; /* the bytes wanted; the length varies in steps of `align` */
    size_t align;
    char *from; /* where the gap was placed */
    size_t size;
};

/* Places as much of the gap in a free block as fits, and returns whether that is enough. The gap
 * gives up one step if it would leave a single unit, which is too small for a block. It also does
 * if it would cover the next tag, unless that is only the fence before another gap. */
INLINE bool gap_fit(struct backend *hybrid, struct block *block, struct gap *gap)
{
    char *end = payload_of(block_after(block));
    gap->from = gap_place(hybrid, block, gap->align);
    ptrdiff_t room = end - gap->from;
    if (room < (ptrdiff_t)gap->least)
        return false;
    gap->size = min_size(gap->most, (size_t)room);
    gap->size -= (gap->size - gap->least) & (gap->align - 1);
    size_t left = (size_t)room - gap->size;
    if (left == 2 * GRAIN ||
        (!left && !(block_after(block)->state == BLOCK_FENCE && gap_starts_at(hybrid, end))))
        gap->size -= gap->align;
    return (ptrdiff_t)gap->size >= (ptrdiff_t)gap->least;
}

/* Looks for a free block when the best fit cannot hold the gap. It tries a block that is sure to be
 * large enough, or else the current one, and then a few from the bins, smallest first. Returns the
 * block in which the gap has been placed, or NULL. */
OUTLINE COLD struct block *gap_search_further(struct backend *hybrid, struct gap *gap)
{
    struct store *store = &hybrid->store;
    struct block *block = store_search(store, gap->least / GRAIN + worst_lead(gap->align) + 3);
    block = block ? block : store_current(store);
    size_t bin = bin_for(gap->least / GRAIN - 1) - 1;
    for (int probes = 0; !block || !gap_fit(hybrid, block, gap); probes++) {
        block = probes && block ? block->next : NULL;
        if (probes == GAP_PROBES)
            return NULL;
        if (!block && !bins_above(&store->bins, bin, &block))
            return NULL;
        if (!bins_trust_found(&store->bins, block))
            return NULL;
        bin = block->bin;
    }
    return block;
}

/* Keeps count of the spans and runs that the initial page map does not cover. `change` is 1 when
 * one opens, and -1 when it closes. */
INLINE_OR_SHARED void gap_count(struct backend *hybrid, const void *from, size_t pages,
                                ptrdiff_t change)
{
    const struct page_map *initial = &hybrid->rebuild.initial;
    size_t index = page_number(from) - initial->first;
    if (index >= initial->window || index + pages > initial->window)
        hybrid->rebuild.gaps_outside += (size_t)change;
}

/* Takes a gap out of the store; the caller then enters it in the page map. Returns false if there
 * is no room, or if the map does not reach the room that was found. The best fit for `sought` bytes
 * is tried first, less one unit: a gap like this one leaves a hole of that size when it closes. */
OUTLINE bool gap_open(struct backend *hybrid, struct gap *gap, size_t sought)
{
    struct block *block = store_search(&hybrid->store, sought / GRAIN - 1);
    if (unlikely(!block || !gap_fit(hybrid, block, gap))) {
        block = gap_search_further(hybrid, gap);
        if (!block)
            return false;
    }
    char *to = gap->from + gap->size;
    if (unlikely(!map_reaches(hybrid, page_number(gap->from)) ||
                 !map_reaches(hybrid, page_number(to) - 1))) {
        map_note_if_outgrown(hybrid);
        return false;
    }
    gap_count(hybrid, gap->from, gap->size / MAP_PAGE, 1);
    store_open_gap(&hybrid->store, block, gap->from, to);
    return true;
}

/* Gives a gap back to the store. The caller has already set its entries to PAGE_TAGGED. */
HELPER void gap_close(struct backend *hybrid, char *from, size_t size)
{
    char *to = from + size;
    store_close_gap(&hybrid->store, from, !gap_ends_at(hybrid, from), to,
                    !gap_starts_at(hybrid, to));
}

#endif
