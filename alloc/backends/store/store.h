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
#if KHEAP_HARDEN
    size_t current_units; /* a copy, which is cheaper than seals on a block that keeps changing */
#endif
};

INLINE uint64_t store_key(const struct store *store)
{
    return bins_key(&store->bins);
}

INLINE bool store_current_is_intact(const struct store *store)
{
#if KHEAP_HARDEN
    return likely(units_of(store->current) == store->current_units);
#else
    return (void)store, true;
#endif
}

/* NULL if there is none, or it has been damaged. Every block that the store gives out, merges or
 * files has come from here or passed bins_trust. */
INLINE struct block *store_current(const struct store *store)
{
    if (!KHEAP_HARDEN || !store->current || store_current_is_intact(store))
        return store->current;
    bins_condemn(&store->bins, store->current);
    return ((struct store *)(uintptr_t)store)->current = NULL;
}

/* The one before has been dealt with. */
INLINE void store_make_current(struct store *store, struct block *block, size_t units)
{
    (void)units;
    store->current = block;
#if KHEAP_HARDEN
    store->current_units = units;
#endif
}

/* Whether a block is free, and may be merged with the one before. `current` is store_current's. */
INLINE bool store_may_merge(const struct store *store, const struct block *current,
                            const struct block *block)
{
    return block->state == BLOCK_FREE &&
           (!KHEAP_HARDEN || block == current || bins_trust(&store->bins, block));
}

/* Whether the block before this one is. If its end is damaged, the two are parted for good. */
INLINE bool store_may_merge_before(const struct store *store, struct block *current,
                                   struct block *block)
{
    if (!KHEAP_HARDEN || !block->follows_free)
        return block->follows_free;
    struct block *before = block_before(block);
    if (before == current ? unlikely(*footer_before(block) != current->units)
                          : !has_sealed_footer(store_key(store), block))
        defence_note(defence_in(&store->bins), payload_of(block));
    else if (before == current || bins_trust(&store->bins, before))
        return true;
    block->follows_free = false;
    return false;
}

/* Bins a block. Returns `result`, so that a cut can end in a jump here and needs no stack frame. */
OUTLINE NEVER_NULL void *store_file(void *result, struct store *store, struct block *block)
{
    bins_insert(&store->bins, block, units_of(block));
    return result;
}

INLINE void store_set_current(struct store *store, struct block *block)
{
    struct block *old = store_current(store);
    if (KHEAP_HARDEN && block && block->state == BLOCK_LOST)
        block = NULL;
    store_make_current(store, block, block ? units_of(block) : 0);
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
    if (!KHEAP_HARDEN || block == store_current(store) || bins_trust(&store->bins, block))
        store_take_out(store, block, &store->current);
}

INLINE bool store_current_holds(const struct store *store, size_t units)
{
    return store_current(store) && units_of(store->current) >= units;
}

/* The better fit of the bins' choice and the current block, or NULL. */
INLINE struct block *store_find(const struct store *store, size_t units)
{
    struct block *current = store_current(store);
    if (current && units_of(current) < units)
        current = NULL;
    struct block *block = bins_pick(&store->bins, units);
    if (current && !(block && block->units <= current->units))
        return current;
    return !block || bins_trust_found(&store->bins, block) ? block : NULL;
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
        seal_live(store_key(store), block);
        block_at(block, total)->follows_free = false;
        return payload_of(block);
    }
    struct block *old = store_current(store);
    store->free_bytes -= units * GRAIN;
    block->units = (int32_t)units;
    seal_live(store_key(store), block);
    store_make_current(store, block_at(block, units), total - units);
    write_free(block_at(block, units), total - units);
    return old ? store_file(payload_of(block), store, old) : payload_of(block);
}

OUTLINE NEVER_NULL void *store_cut_low(struct store *store, struct block *block, size_t units)
{
    size_t total = store_take_out(store, block, &store->current);
    write_live(block, false);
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
    disown_tag_of(store_key(store), payload_of(block_at(block, lead)) - GRAIN);
    store_make_current(store, block, lead);
    write_free(block, lead);
    write_live(block_at(block, lead), true);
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

/* For a live or a reserved block that no call has just been passed: whether it may be freed. */
INLINE bool store_trusts_tag(const struct store *store, struct block *block)
{
    if (!KHEAP_HARDEN || is_live_tag(store_key(store), block) ||
        is_reserved_tag(store_key(store), block))
        return true;
    defence_note(defence_in(&store->bins), payload_of(block));
    return false;
}

/* Frees a block. Merged with its free neighbours, it becomes current. */
OUTLINE void store_give(struct store *store, struct block *block)
{
    struct block *next = block_after(block), *current = store_current(store);
    size_t units = units_of(block), free_bytes = store->free_bytes + units * GRAIN;

    if (store_may_merge(store, current, next)) {
        units += store_take_out(store, next, &current);
    } else {
        next->follows_free = true;
        free_bytes -= TAG_SIZE;
    }
    if (store_may_merge_before(store, current, block)) {
        block->state = BLOCK_FREE;
        block = block_before(block);
        units += store_take_out(store, block, &current);
        free_bytes += TAG_SIZE;
    }
    store->free_bytes = free_bytes;
    store_make_current(store, block, units);
    write_free(block, units);
    if (current)
        store_file(block, store, current);
}

/* Frees memory that has been no block. */
INLINE void store_give_new(struct store *store, struct block *block, size_t units,
                           bool follows_free)
{
    block->units = (int32_t)units;
    write_live(block, follows_free);
    store_give(store, block);
}

/* Grows a block into the free one after it, or frees its surplus. */
INLINE bool store_resize(struct store *store, struct block *block, size_t units)
{
    struct block *next = block_after(block);
    size_t own = units_of(block), total = own;
    if (units <= own && own - units < MIN_UNITS)
        return true;
    if (store_may_merge(store, store_current(store), next))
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
    if (!store_may_merge_before(store, store_current(store), block))
        return NULL;
    struct block *below = block_before(block), *next = block_after(block);
    size_t lead = align > GRAIN ? lead_for(below, align) : 0, own = units_of(block);
    size_t gain = units_of(below) - lead,
           above = store_may_merge(store, store_current(store), next) ? units_of(next) : 0;
    if (units_of(below) < lead + MIN_UNITS || gain + own + above < units)
        return NULL;
    void *payload = store_cut(store, below, lead, gain);
    block->state = BLOCK_FREE; /* so that the old address is no longer a live block */
    block_of(payload)->units += (int32_t)own;
    seal_live(store_key(store), block_of(payload));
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
