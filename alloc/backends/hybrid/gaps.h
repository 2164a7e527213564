/* Whole map pages out of the store, for spans and runs. The page map tells where another gap is
 * next door, and then no tag comes between the two: a row of pages wastes nothing. */
#ifndef KHEAP_HYBRID_GAPS_H
#define KHEAP_HYBRID_GAPS_H

#include "tables.h"

/* When no free block is sure to hold an aligned gap, this many are tried that may. */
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

/* The lowest place for a gap in a free block, were that long enough. */
INLINE char *gap_place(struct backend *hybrid, struct block *block, size_t align)
{
    char *row = payload_of(block) - GRAIN;
    if (!padding(row, align) && gap_ends_at(hybrid, row))
        return row;
    char *from = row + GRAIN + padding(row + GRAIN, align);
    return from == row + 2 * GRAIN ? from + align : from; /* one unit is no block */
}

/* A gap that is being looked for. If its length may vary, it does so in steps of its alignment. */
struct gap {
    size_t least, most, align;
    char *from;
    size_t size;
};

/* Places as much of the gap in a free block as fits, and returns whether that is enough. */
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

/* When the best fit will not do: a block that is sure to, or else a few that may, shortest first.
 */
OUTLINE COLD struct block *gap_search_further(struct backend *hybrid, struct gap *gap)
{
    struct store *store = &hybrid->store;
    struct block *block = store_search(store, gap->least / GRAIN + worst_lead(gap->align) + 3);
    block = block ? block : store_current(store);
    size_t bin = bin_for(gap->least / GRAIN - 1) - 1;
    for (int probes = 0; !block || !gap_fit(hybrid, block, gap); probes++) {
        block = probes && block ? block->next : NULL;
        if (probes == GAP_PROBES || (!block && !bins_above(&store->bins, bin, &block)) ||
            !bins_trust_found(&store->bins, block))
            return NULL;
        bin = block->bin;
    }
    return block;
}

/* Counts a span or a run as it opens, with 1, and as it closes, with -1. */
INLINE_OR_SHARED void gap_count(struct backend *hybrid, const void *from, size_t pages,
                                ptrdiff_t change)
{
    const struct page_map *home = &hybrid->rebuild.initial;
    size_t index = page_number(from) - home->first;
    if (index >= home->window || index + pages > home->window)
        hybrid->rebuild.gaps_outside += (size_t)change;
}

/* False if there is no room that the map reaches. The best fit for `sought` bytes is tried first:
 * it may be the hole, one unit shorter, that a gap like this one left. */
OUTLINE bool gap_open(struct backend *hybrid, struct gap *gap, size_t sought)
{
    struct block *block = store_search(&hybrid->store, sought / GRAIN - 1);
    if (unlikely(!block || !gap_fit(hybrid, block, gap)) &&
        !(block = gap_search_further(hybrid, gap)))
        return false;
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

/* The map has forgotten it already. */
HELPER void gap_close(struct backend *hybrid, char *from, size_t size)
{
    char *to = from + size;
    store_close_gap(&hybrid->store, from, !gap_ends_at(hybrid, from), to,
                    !gap_starts_at(hybrid, to));
}

/* What the map holds for the first page of a run. */
INLINE ptrdiff_t run_entry(size_t size_class)
{
    return PAGE_RUN - (ptrdiff_t)(size_class - SMALL_CLASSES);
}

/* Only a run's first and last pages are written, so any length takes the same time. */
static void run_write(struct backend *hybrid, char *run, size_t size, ptrdiff_t first,
                      ptrdiff_t last)
{
    size_t page = page_number(run), more = size / MAP_PAGE - 1;
    int8_t *entry = map_entry(hybrid, page);
    bool is_in_one_leaf = page % LEAF_PAGES + more < LEAF_PAGES;
    shared_store_byte(is_in_one_leaf ? entry + more : map_entry(hybrid, page + more), last);
    shared_store_byte(entry, first);
}

OUTLINE void *run_open(struct backend *hybrid, size_t size_class, size_t size, size_t align)
{
    struct gap gap;
    gap.least = gap.most = size;
    gap.align = max_size(align, MAP_PAGE);
    if (!gap_open(hybrid, &gap, size))
        return NULL;
    run_write(hybrid, gap.from, size, run_entry(size_class), PAGE_RUN_END);
    return idle_unmark(gap.from);
}

OUTLINE void run_close(struct backend *hybrid, void *run, size_t size)
{
    run_write(hybrid, run, size, PAGE_TAGGED, PAGE_TAGGED);
    gap_count(hybrid, run, size / MAP_PAGE, -1);
    gap_close(hybrid, run, size);
}

#endif
