/* The store: cutting tagged blocks out of free memory and merging them back, in constant time.
 *
 * No two free blocks are neighbours. Each is in a bin, except the `current` one: what the last cut
 * left over. Cutting from it again, or freeing next to it, touches no list. Which block to cut, and
 * at which end, is the back end's choice. */
#ifndef KHEAP_STORE_H
#define KHEAP_STORE_H

#include "bins.h"

struct store {
    struct block *current; /* or NULL */
    struct bins bins;
};

INLINE void store_set_current(struct store *store, struct block *block)
{
    if (store->current)
        bins_insert(&store->bins, store->current, store->current->units);
    store->current = block;
}

INLINE void store_detach(struct store *store, struct block *block)
{
    if (block == store->current)
        store->current = NULL;
    else
        bins_remove(&store->bins, block);
}

INLINE bool store_current_holds(const struct store *store, size_t units)
{
    return store->current && store->current->units >= units;
}

/* The better fit of the bins' choice and the current block, or NULL. */
INLINE struct block *store_find(const struct store *store, size_t units)
{
    struct block *block = bins_find(&store->bins, units);
    if (store_current_holds(store, units) && (!block || store->current->units < block->units))
        return store->current;
    return block;
}

/* Leaves `block` with `units` of the `total` from its start on, which is detached or its own.
 * The rest becomes current, unless it is too short to be a block. */
INLINE void store_split(struct store *store, struct block *block, size_t total, size_t units)
{
    if (total - units < MIN_UNITS) {
        block->units = (uint32_t)total;
        block_at(block, total)->follows_free = false;
        return;
    }
    block->units = (uint32_t)units;
    write_free(block_at(block, units), total - units);
    store_set_current(store, block_at(block, units));
}

INLINE void *store_cut_low(struct store *store, struct block *block, size_t units)
{
    store_detach(store, block);
    block->state = BLOCK_LIVE;
    store_split(store, block, block->units, units);
    return payload_of(block);
}

/* Cuts `units` out of a free block, `lead` units in: 0, or enough for a block. */
OUTLINE void *store_cut(struct store *store, struct block *block, size_t lead, size_t units)
{
    size_t total = block->units - lead;
    store_detach(store, block);
    if (lead) {
        write_free(block, lead);
        store_set_current(store, block);
        block = block_at(block, lead);
    }
    write_tag(block, total, BLOCK_LIVE, lead);
    store_split(store, block, total, units);
    return payload_of(block);
}

INLINE void *store_cut_high(struct store *store, struct block *block, size_t units)
{
    size_t lead = block->units - units;
    return store_cut(store, block, lead < MIN_UNITS ? 0 : lead, units);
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
    if (block && block->units < lead_for(block, align) + units)
        block = store_search(store, units + worst_lead(align));
    return block ? store_cut(store, block, lead_for(block, align), units) : NULL;
}

/* Frees a block. It becomes current if it merges with the current one. */
OUTLINE void store_give(struct store *store, struct block *block)
{
    struct block *next = block_after(block), *current = store->current;
    size_t units = block->units;
    bool joins_current = false;

    block->state = BLOCK_FREE;
    if (next->state != BLOCK_FREE) {
        next->follows_free = true;
    } else {
        units += next->units;
        if (next == current)
            joins_current = true;
        else
            bins_remove(&store->bins, next);
    }
    if (block->follows_free) {
        block = block_before(block);
        units += block->units;
        if (block == current)
            joins_current = true;
        else
            bins_remove(&store->bins, block);
    }
    write_free(block, units);
    if (joins_current)
        store->current = block;
    else
        bins_insert(&store->bins, block, units);
}

/* Grows a block into the free one after it, or frees its surplus. */
INLINE bool store_resize(struct store *store, struct block *block, size_t units)
{
    struct block *next = block_after(block);
    size_t total = block->units;
    if (units <= total && total - units < MIN_UNITS)
        return true;
    if (next->state == BLOCK_FREE) {
        total += next->units;
        if (units > total)
            return false;
        store_detach(store, next);
    } else {
        if (units > total)
            return false;
        next->follows_free = true;
    }
    store_split(store, block, total, units);
    return true;
}

static inline size_t store_largest(const struct store *store)
{
    size_t units = bins_largest(&store->bins);
    if (store_current_holds(store, units))
        units = store->current->units;
    return units ? units * GRAIN - TAG_SIZE : 0;
}

#endif
