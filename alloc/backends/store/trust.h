/* Whether the store may rely on a block, and what it does about one that is damaged.
 *
 * The store asks here before it follows a length or a link that the program could have overwritten.
 * With KHEAP_HARDEN the block's seals are tested. A damaged block is reported to the defence (see
 * regions/defence.h) and put out of use, and the store goes on as if it were not free.
 *
 * Without it every block is trusted. store_current is then `store->current`, the two functions
 * about merging ask only whether the neighbour is free, and none of this costs anything. */
#ifndef KHEAP_STORE_TRUST_H
#define KHEAP_STORE_TRUST_H

#include "seals.h"
#include "state.h"

/* ---- The fields that only a hardened store has ---- */

#if KHEAP_HARDEN

INLINE void store_adopt_defence(struct store *store, const struct region *region)
{
    store->bins.key = region_key(region);
    store->bins.defence = region->defence;
}

INLINE uint64_t bins_key(const struct bins *bins)
{
    return bins->key;
}

INLINE void store_seal_current(struct store *store, size_t units)
{
    store->current_units = units;
}

INLINE bool store_current_is_intact(const struct store *store)
{
    return likely(units_of(store->current) == store->current_units);
}

#else

#define store_adopt_defence(store, region) ((void)0)
#define store_seal_current(store, units) ((void)(units))

INLINE uint64_t bins_key(const struct bins *bins)
{
    (void)bins;
    return 0;
}

INLINE bool store_current_is_intact(const struct store *store)
{
    (void)store;
    return true;
}

#endif

INLINE uint64_t store_key(const struct store *store)
{
    return bins_key(&store->bins);
}

/* ---- Blocks in a bin ---- */

/* Reports a damaged free block, and puts it out of use for good. Even a search has to do so, which
 * is why this casts `const` away. */
INLINE void bins_condemn(const struct bins *bins, const struct block *damaged)
{
    struct block *block = (struct block *)(uintptr_t)damaged;
    defence_note(defence_in(bins), payload_of(block));
    block->state = BLOCK_LOST;
}

/* Whether the length and the links of a block in a bin may be followed. If not, it is lost. */
INLINE bool bins_trust(const struct bins *bins, const struct block *block)
{
    if (is_sealed_binned(bins_key(bins), block))
        return true;
    bins_condemn(bins, block);
    return false;
}

/* Like bins_trust, for a block that a search of the bins has come to. If it is damaged and the
 * first of its bin, the bin is emptied. The other blocks of that bin are then found again only when
 * a neighbour merges with them. */
INLINE bool bins_trust_found(const struct bins *searched, const struct block *block)
{
    if (bins_trust(searched, block))
        return true;
    struct bins *bins = (struct bins *)(uintptr_t)searched;
    for (size_t bin = 0; bin < BIN_COUNT; bin++)
        if (bins->first[bin] == block) {
            bins->first[bin] = NULL;
            bins_flip(bins, bin);
        }
    return false;
}

/* `link` led to `block`, which is leaving its bin, and now leads to `next`. If the link is part of
 * another block, and not the head of the bin, this updates that block's seal. */
INLINE void bins_reseal_previous(struct bins *bins, uint64_t key, struct block **link,
                                 const struct block *block, const struct block *next)
{
    if (KHEAP_HARDEN && link != &bins->first[block->bin])
        reseal(CONTAINER_OF(link, struct block, next),
               keyed_next(key, block) ^ keyed_next(key, next));
}

/* ---- Any free block ---- */

/* The current block, or NULL if there is none or it has been damaged. Every block that the store
 * cuts, merges or puts in a bin has come from here or has passed bins_trust. */
INLINE struct block *store_current(const struct store *store)
{
    if (!KHEAP_HARDEN || !store->current || store_current_is_intact(store))
        return store->current;
    bins_condemn(&store->bins, store->current);
    ((struct store *)(uintptr_t)store)->current = NULL;
    return NULL;
}

/* Whether a free block, be it the current one or in a bin, may be taken out. */
INLINE bool store_trusts_free(const struct store *store, const struct block *block)
{
    return !KHEAP_HARDEN || block == store_current(store) || bins_trust(&store->bins, block);
}

/* Whether a block, which may be NULL, has been put out of use by bins_condemn. */
INLINE bool store_has_lost(const struct block *block)
{
    return KHEAP_HARDEN && block && block->state == BLOCK_LOST;
}

/* Whether `block` is free, and may be merged into the block before it. `current` is what
 * store_current has returned. */
INLINE bool store_may_merge(const struct store *store, const struct block *current,
                            const struct block *block)
{
    return block->state == BLOCK_FREE &&
           (!KHEAP_HARDEN || block == current || bins_trust(&store->bins, block));
}

/* Whether the block before `block` is free, and may be merged with it. If that one is damaged,
 * `block` stops following a free block, so that the two never merge. */
INLINE bool store_may_merge_before(const struct store *store, struct block *current,
                                   struct block *block)
{
    if (!KHEAP_HARDEN || !block->follows_free)
        return block->follows_free;
    struct block *before = block_before(block);
    if (before == current ? unlikely(*footer_before(block) != current->units)
                          : !has_sealed_footer(store_key(store), block))
        defence_note(defence_in(&store->bins), payload_of(block)); /* the footer is damaged */
    else if (before == current || bins_trust(&store->bins, before))
        return true;
    block->follows_free = false;
    return false;
}

/* ---- Blocks in use ---- */

/* Whether a live or a reserved block may be freed. This is for blocks that the heap itself has been
 * holding; one that the program passes in is tested by is_live_block. */
INLINE bool store_trusts_tag(const struct store *store, struct block *block)
{
    if (!KHEAP_HARDEN || is_live_tag(store_key(store), block) ||
        is_reserved_tag(store_key(store), block))
        return true;
    defence_note(defence_in(&store->bins), payload_of(block));
    return false;
}

#endif
