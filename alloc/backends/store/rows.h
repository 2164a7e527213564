/* Gaps: taking a range of memory out of the store, with no tag left in it, and putting it back.
 * hybrid makes its spans and runs in gaps. Splitting a region opens one too, and joining two closes
 * it.
 *
 *   ... | block | fence |      the gap      | 8 unused bytes | block | ...
 *                       ^ from              ^ to
 *
 * The tagged blocks on each side of a gap are a *row*. A row is laid out as a region is, with a
 * fence at its end, so merging never reaches into a gap. Gaps that touch have no row between
 * them. */
#ifndef KHEAP_STORE_ROWS_H
#define KHEAP_STORE_ROWS_H

#include "store.h"

/* The first block of a row that starts at `start`. */
INLINE struct block *row_at(char *start)
{
    return block_of(start + GRAIN);
}

/* Writes the fence of a row that ends at `end`. The caller then frees the memory before the
 * fence. */
INLINE void write_end_fence(struct store *store, char *end)
{
    disown_tag_of(store_key(store), end - GRAIN);
    write_tag(fence_at(end), 0, BLOCK_FENCE, false);
}

/* Takes the range from `from` to `to` out of the free `block`. At each end, the gap must leave
 * either nothing of the block or enough for a whole block. Where the free block is the first or the
 * last of its row and another gap lies beyond, the new gap may reach that one, and then takes the
 * row's unused bytes or its fence too. */
INLINE void store_open_gap(struct store *store, struct block *block, char *from, char *to)
{
    struct block *after = block_after(block), *fence = fence_at(from), *row = row_at(to);
    store->free_bytes -= payload_size(block);
    store_take_out(store, block, &store->current);
    if (fence >= block) { /* a row remains below the gap */
        size_t units = units_between(block, fence);
        write_tag(fence, 0, BLOCK_FENCE, units != 0);
        if (units) {
            disown_tag_of(store_key(store), from - GRAIN);
            write_free(block, units);
            store->free_bytes += payload_size(block);
            store_file(block, store, block);
        }
    }
    if (row == after) { /* the row above starts with the next block */
        after->follows_free = false;
    } else if (row < after) { /* it starts with the rest of this one */
        write_free(row, units_between(row, after));
        store->free_bytes += payload_size(row);
        store_set_current(store, row);
    }
}

/* Gives the range from `from` to `to`, which is a gap or a part of one, back to the store.
 * `row_below` and `row_above` say on which sides it touches a row; on any other side it touches
 * memory that remains a gap. */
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
