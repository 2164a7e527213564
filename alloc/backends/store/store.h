/* The store: the boundary-tag allocator that chaos, tlsf and hybrid share. It cuts blocks out of
 * free memory and merges them back, each in constant time.
 *
 * Blocks lie side by side, and each starts with a *tag* that gives its length and says whether it
 * is free (tags.h). A block that is being freed can therefore find its free neighbours, and merges
 * with them at once. So no two free blocks are ever neighbours.
 *
 * Free blocks wait in *bins*, which are lists by length (bins.h). To allocate is to find a free
 * block, split it, and mark one part as live.
 *
 * One free block is in no bin: the *current* block, which is what was last freed or left over by a
 * cut. The next call often cuts from it or frees its neighbour, and then no list has to change. It
 * goes into a bin when another block becomes current.
 *
 * Which block to cut, and at which end, is the back end's choice; tlsf.c is the shortest example. A
 * hardened build tests each free block before it is used, and trust.h has all of that. The caller
 * holds the heap's lock. */
#ifndef KHEAP_STORE_H
#define KHEAP_STORE_H

#include "bins.h"

/* ---- The current block ---- */

/* Makes a block current. The caller sees to the block that was current before. */
INLINE void store_make_current(struct store *store, struct block *block, size_t units)
{
    store->current = block;
    store_seal_current(store, units);
}

/* Puts a free block in its bin. It returns `result` unchanged, so that a cut can end in a tail call
 * to it and needs no stack frame. */
OUTLINE NEVER_NULL void *store_file(void *result, struct store *store, struct block *block)
{
    bins_insert(&store->bins, block, units_of(block));
    return result;
}

/* Makes `block` current, and puts the old current block in its bin. `block` is free and in no bin,
 * or NULL to leave the store with no current block. */
INLINE void store_set_current(struct store *store, struct block *block)
{
    struct block *old = store_current(store);
    if (store_has_lost(block))
        block = NULL;
    store_make_current(store, block, block ? units_of(block) : 0);
    if (old)
        store_file(old, store, old);
}

/* Takes a free block out of its bin or, if it is *current, sets that to NULL. Returns its
 * length. */
INLINE size_t store_take_out(struct store *store, struct block *block, struct block **current)
{
    size_t units = units_of(block);
    if (block == *current)
        *current = NULL;
    else
        bins_remove(&store->bins, block);
    return units;
}

/* Like store_take_out, but not inlined: the paths that are not hot share this one copy. */
OUTLINE void store_detach(struct store *store, struct block *block)
{
    if (store_trusts_free(store, block))
        store_take_out(store, block, &store->current);
}

INLINE bool store_current_holds(const struct store *store, size_t units)
{
    return store_current(store) && units_of(store->current) >= units;
}

/* ---- Allocating ---- */

/* Finds a free block of at least `units`, or NULL. If the bins offer one and the current block
 * would do too, the smaller of the two wins. */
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

/* Divides the `total` units that start at `block`: the live block keeps `units` of them, and the
 * rest becomes current. A rest that is too small to be a block stays with the live one. Returns the
 * payload.
 *
 * The caller has taken the memory out of its bin, but `free_bytes` still counts it as one free
 * block. */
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

/* Cuts a live block of `units` from the low end of a free one, and returns its payload. */
OUTLINE NEVER_NULL void *store_cut_low(struct store *store, struct block *block, size_t units)
{
    size_t total = store_take_out(store, block, &store->current);
    write_live(block, false);
    return store_split(store, block, units, total);
}

/* Cuts a live block of `units` out of a free one, and returns its payload. The first `lead` units
 * stay free, so `lead` must be 0 or large enough for a block. */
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
    store->free_bytes -= TAG_SIZE; /* one free block becomes two */
    disown_tag_of(store_key(store), payload_of(block_at(block, lead)) - GRAIN);
    store_make_current(store, block, lead);
    write_free(block, lead);
    write_live(block_at(block, lead), true);
    return store_split(store, block_at(block, lead), units, total);
}

/* The lead that puts a cut at the high end of `block`, or 0 if too little would be left before
 * it. */
INLINE size_t lead_for_high_end(const struct block *block, size_t units)
{
    size_t lead = units_of(block) - units;
    return lead < MIN_UNITS ? 0 : lead;
}

/* The least lead that aligns the payload of a cut from `block`. */
INLINE size_t lead_for(struct block *block, size_t align)
{
    size_t lead = padding(payload_of(block), align) / GRAIN;
    return lead && lead < MIN_UNITS ? lead + align / GRAIN : lead;
}

/* The most that lead_for can return for this alignment. */
INLINE size_t worst_lead(size_t align)
{
    return align > GRAIN ? align / GRAIN + MIN_UNITS - 1 : 0;
}

/* Like store_find, but not inlined. */
OUTLINE struct block *store_search(const struct store *store, size_t units)
{
    return store_find(store, units);
}

/* Allocates an aligned block, or returns NULL. A block with room for the worst lead is sure to do,
 * but the best fit is tried first, because it may be the hole that a block like this one left. */
OUTLINE void *store_take_aligned(struct store *store, size_t units, size_t align)
{
    struct block *block = store_search(store, units);
    if (block && units_of(block) < lead_for(block, align) + units)
        block = store_search(store, units + worst_lead(align));
    return block ? store_cut(store, block, lead_for(block, align), units) : NULL;
}

/* ---- Freeing and resizing ---- */

/* Frees a block and merges it with its free neighbours. The result becomes current. */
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

/* Adds memory that was not a block to the store, by making it a live block and freeing that. */
INLINE void store_give_new(struct store *store, struct block *block, size_t units,
                           bool follows_free)
{
    block->units = (int32_t)units;
    write_live(block, follows_free);
    store_give(store, block);
}

/* Resizes a live block where it is: it grows into the free block after it, or frees its surplus.
 * Returns false if there is not enough room. */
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
    /* store_split wants all `total` units counted as one free block, which has a single tag. */
    store->free_bytes += own * GRAIN - (total > own ? 0 : TAG_SIZE);
    store_split(store, block, units, total);
    return true;
}

/* Enlarges a live block downwards. It takes the free block below, less any lead that the alignment
 * needs, and takes what is still missing from the free block above. Returns the new payload, or
 * NULL. No byte of the old payload changes, so the caller can move the contents down afterwards. */
HELPER void *store_slide(struct store *store, struct block *block, size_t units, size_t align)
{
    if (!store_may_merge_before(store, store_current(store), block))
        return NULL;
    struct block *below = block_before(block), *next = block_after(block);
    size_t lead = align > GRAIN ? lead_for(below, align) : 0, own = units_of(block);
    size_t gain = units_of(below) - lead;
    size_t above = store_may_merge(store, store_current(store), next) ? units_of(next) : 0;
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

/* ---- Figures ---- */

INLINE size_t store_free_bytes(const struct store *store)
{
    return store->free_bytes;
}

/* The largest size that can be allocated now. A back end may put the current block in a bin before
 * it searches, so the answer allows for one more block at the front of a bin. */
HELPER size_t store_largest(const struct store *store)
{
    size_t units = bins_largest(&store->bins, store->current ? 1 : 0);
    if (store_current_holds(store, units))
        units = units_of(store->current);
    return units ? units * GRAIN - TAG_SIZE : 0;
}

#endif
