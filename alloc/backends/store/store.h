/* The store: cutting tagged blocks out of free memory and merging them back, in constant time.
 *
 * No two free blocks are neighbours. Each is in a bin, except the `current` one: what was last
 * freed, or left over by a cut. Cutting from it, or freeing next to it, touches no list. Which
 * block to cut, and at which end, is the back end's choice. */
#ifndef KHEAP_STORE_H
#define KHEAP_STORE_H

#include "bins.h"

struct store {
    struct bins bins;
    struct block *current; /* or NULL */
    size_t free_bytes;     /* without the tags, which nobody can be given */
};

/* Bins a block. Returns `result`, so that a cut can end in a jump here and needs no stack frame. */
OUTLINE NEVER_NULL void *store_file(void *result, struct store *store, struct block *block)
{
    bins_insert(&store->bins, block, units_of(block));
    return result;
}

INLINE void store_set_current(struct store *store, struct block *block)
{
    struct block *old = store->current;
    store->current = block;
    if (old)
        store_file(old, store, old);
}

/* Takes a free block out of its bin, or out of *current. Returns its length. */
INLINE size_t store_take_out(struct store *store, struct block *block, struct block **current)
{
    size_t units = units_of(block);
    if (block == *current)
        *current = NULL;
    else
        bins_remove(&store->bins, block);
    return units;
}

/* One copy for the paths that are not hot. */
OUTLINE void store_detach(struct store *store, struct block *block)
{
    store_take_out(store, block, &store->current);
}

INLINE bool store_current_holds(const struct store *store, size_t units)
{
    return store->current && units_of(store->current) >= units;
}

/* The better fit of the bins' choice and the current block, or NULL. */
INLINE struct block *store_find(const struct store *store, size_t units)
{
    struct block *current = store->current;
    if (current && units_of(current) < units)
        current = NULL;
    struct block *block = bins_find(&store->bins, units);
    return !current || (block && block->units <= current->units) ? block : current;
}

/* Leaves `block` with `units` of the `total` from its start on, which is detached, and counted
 * as one free block. The rest becomes current, unless it is too short to be a block. Returns the
 * payload. */
OUTLINE NEVER_NULL void *store_split(struct store *store, struct block *block, size_t units,
                                     size_t total)
{
    if (total - units < MIN_UNITS) {
        store->free_bytes -= total * GRAIN - TAG_SIZE;
        block->units = (int32_t)total;
        block_at(block, total)->follows_free = false;
        return payload_of(block);
    }
    struct block *old = store->current;
    store->free_bytes -= units * GRAIN;
    block->units = (int32_t)units;
    write_free(store->current = block_at(block, units), total - units);
    return old ? store_file(payload_of(block), store, old) : payload_of(block);
}

OUTLINE NEVER_NULL void *store_cut_low(struct store *store, struct block *block, size_t units)
{
    size_t total = store_take_out(store, block, &store->current);
    write_state(block, BLOCK_LIVE, false);
    return store_split(store, block, units, total);
}

/* Cuts `units` out of a free block, `lead` units in: 0, or enough for a block. */
OUTLINE NEVER_NULL void *store_cut(struct store *store, struct block *block, size_t lead,
                                   size_t units)
{
    if (!lead)
        return store_cut_low(store, block, units);
    size_t total = units_of(block) - lead;
    if (block != store->current) {
        store_detach(store, block);
        store_set_current(store, block);
    }
    store->free_bytes -= TAG_SIZE;
    disown_tag_of(payload_of(block_at(block, lead)) - GRAIN);
    write_free(block, lead);
    write_tag(block_at(block, lead), total, BLOCK_LIVE, true);
    return store_split(store, block_at(block, lead), units, total);
}

INLINE size_t lead_for_high_end(const struct block *block, size_t units)
{
    size_t lead = units_of(block) - units;
    return lead < MIN_UNITS ? 0 : lead;
}

/* The least lead that aligns a cut from `block`. */
INLINE size_t lead_for(struct block *block, size_t align)
{
    size_t lead = padding(payload_of(block), align) / GRAIN;
    return lead && lead < MIN_UNITS ? lead + align / GRAIN : lead;
}

/* The most that lead_for can be. */
INLINE size_t worst_lead(size_t align)
{
    return align > GRAIN ? align / GRAIN + MIN_UNITS - 1 : 0;
}

OUTLINE struct block *store_search(const struct store *store, size_t units)
{
    return store_find(store, units);
}

/* The best fit is tried first: it may be the hole that a block like this one left. */
OUTLINE void *store_take_aligned(struct store *store, size_t units, size_t align)
{
    struct block *block = store_search(store, units);
    if (block && units_of(block) < lead_for(block, align) + units)
        block = store_search(store, units + worst_lead(align));
    return block ? store_cut(store, block, lead_for(block, align), units) : NULL;
}

/* Frees a block. Merged with its free neighbours, it becomes current. */
OUTLINE void store_give(struct store *store, struct block *block)
{
    struct block *next = block_after(block), *current = store->current;
    size_t units = units_of(block), free_bytes = store->free_bytes + units * GRAIN;

    if (next->state == BLOCK_FREE) {
        units += store_take_out(store, next, &current);
    } else {
        next->follows_free = true;
        free_bytes -= TAG_SIZE;
    }
    if (block->follows_free) {
        block->state = BLOCK_FREE;
        block = block_before(block);
        units += store_take_out(store, block, &current);
        free_bytes += TAG_SIZE;
    }
    store->free_bytes = free_bytes;
    write_free(store->current = block, units);
    if (current)
        store_file(block, store, current);
}

/* Grows a block into the free one after it, or frees its surplus. */
INLINE bool store_resize(struct store *store, struct block *block, size_t units)
{
    struct block *next = block_after(block);
    size_t own = units_of(block), total = own;
    if (units <= own && own - units < MIN_UNITS)
        return true;
    if (next->state == BLOCK_FREE)
        total += units_of(next);
    if (units > total)
        return false;
    if (total > own)
        store_detach(store, next);
    else
        next->follows_free = true;
    store->free_bytes += own * GRAIN - (total > own ? 0 : TAG_SIZE);
    store_split(store, block, units, total);
    return true;
}

/* Takes the free block below a live one, or enough of it to be aligned, and what is still missing
 * from above. Returns the new payload, or NULL. No byte of the old one changes. */
HELPER void *store_slide(struct store *store, struct block *block, size_t units, size_t align)
{
    if (!block->follows_free)
        return NULL;
    struct block *below = block_before(block), *next = block_after(block);
    size_t lead = align > GRAIN ? lead_for(below, align) : 0, own = units_of(block);
    size_t gain = units_of(below) - lead, above = next->state == BLOCK_FREE ? units_of(next) : 0;
    if (units_of(below) < lead + MIN_UNITS || gain + own + above < units)
        return NULL;
    void *payload = store_cut(store, below, lead, gain);
    block->state = BLOCK_FREE; /* so that the old address is no longer a live block */
    block_of(payload)->units += (int32_t)own;
    if (gain + own < units)
        store_resize(store, block_of(payload), units);
    return payload;
}

INLINE size_t store_free_bytes(const struct store *store)
{
    return store->free_bytes;
}

/* A back end may bin the current block before it searches. */
HELPER size_t store_largest(const struct store *store)
{
    size_t units = bins_largest(&store->bins, store->current != NULL);
    if (store_current_holds(store, units))
        units = units_of(store->current);
    return units ? units * GRAIN - TAG_SIZE : 0;
}

#endif
