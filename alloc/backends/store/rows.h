/* Gaps in the store: taking a range out of a free block with no tag left in it, and putting it
 * back.
 *
 *   ... | block | fence |      the gap      | 8 idle bytes | block | ...
 *                       ^ from              ^ to
 *
 * The tagged blocks on each side are a row, laid out as a region is. A gap is a span or a run of
 * hybrid's, or lies between two regions. Gaps that touch have no row between them. */
#ifndef KHEAP_STORE_ROWS_H
#define KHEAP_STORE_ROWS_H

#include "store.h"

INLINE struct block *row_at(char *start)
{
    return block_of(start + GRAIN);
}

/* After memory that is about to be freed. */
INLINE void write_end_fence(struct store *store, char *end)
{
    disown_tag_of(store_key(store), end - GRAIN);
    write_tag(fence_at(end), 0, BLOCK_FENCE, false);
}

/* The gap must leave nothing or a whole block at each end of the free one. It may also start where
 * the block's row does, or end where it does, if another gap is there. */
INLINE void store_open_gap(struct store *store, struct block *block, char *from, char *to)
{
    struct block *after = block_after(block), *fence = fence_at(from), *row = row_at(to);
    store->free_bytes -= payload_size(block);
    store_take_out(store, block, &store->current);
    if (fence >= block) {
        size_t units = units_between(block, fence);
        write_tag(fence, 0, BLOCK_FENCE, units);
        if (units) {
            disown_tag_of(store_key(store), from - GRAIN);
            write_free(block, units);
            store->free_bytes += payload_size(block);
            store_file(block, store, block);
        }
    }
    if (row == after) {
        after->follows_free = false;
    } else if (row < after) {
        write_free(row, units_between(row, after));
        store->free_bytes += payload_size(row);
        store_set_current(store, row);
    }
}

/* Frees a gap, or the part of one between two others. Each end says whether a row is there. */
HELPER void store_close_gap(struct store *store, char *from, bool row_below, char *to,
                            bool row_above)
{
    struct block *block = row_below ? fence_at(from) : row_at(from);
    struct block *after = row_above ? row_at(to) : fence_at(to);
    disown_tag_of(store_key(store), to);
    if (!row_above)
        write_end_fence(store, to);
    store_give_new(store, block, units_between(block, after), row_below && block->follows_free);
}

#endif
