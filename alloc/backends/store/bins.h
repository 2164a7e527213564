/* The bins: lists of free blocks of about the same length, and a bitmap of the lists that are not
 * empty. A bit scan finds a block that is large enough in constant time, as in TLSF.
 *
 * A length is binned by its three leading bits, so each doubling has 4 bins. For example, 300 units
 * is 100101100 in binary. Its leading bits are 100, which is 4, and 6 more bits follow them, so its
 * bin is 4 + 6 * 4 = 28. That bin holds the lengths from 256 to 319. */
#ifndef KHEAP_BINS_H
#define KHEAP_BINS_H

#include "trust.h"

/* How many blocks of a request's own bin are tried, when no higher bin has any. */
#define BIN_PROBES 4

#define TIMES_2(bin) bin, bin
#define TIMES_4(bin) TIMES_2(bin), TIMES_2(bin)
#define TIMES_8(bin) TIMES_4(bin), TIMES_4(bin)
#define TIMES_16(bin) TIMES_8(bin), TIMES_8(bin)
#define DOUBLING(times, bin) times(bin), times((bin) + 1), times((bin) + 2), times((bin) + 3)

/* The bin for a length. It is looked up in a table, which is quicker than a bit scan on a CPU that
 * has no instruction for one. A length beyond the table is halved until it fits, and each halving
 * skips 4 bins. */
INLINE size_t bin_for(size_t units)
{
    /* clang-format off */
    static const uint8_t bin_of[] = {
        0, 1, 2, 3, 4, 5, 6, 7, DOUBLING(TIMES_2, 8), DOUBLING(TIMES_4, 12),
#if FOR_SPEED
        DOUBLING(TIMES_8, 16), DOUBLING(TIMES_16, 20),
#endif
    };
    /* clang-format on */
    /* A length beyond the table is halved this often at a time. That leaves it at 4 or more, from
     * where each doubling has 4 bins. */
    const size_t doublings = FOR_SPEED ? 5 : 3;
    size_t skipped = 0;
    for (; units >= sizeof bin_of; units >>= doublings)
        skipped += doublings * 4;
    return skipped + bin_of[units];
}

/* Puts a free block at the front of its bin. */
INLINE void bins_insert(struct bins *bins, struct block *block, size_t units)
{
    uint64_t key = bins_key(bins);
    size_t bin = bin_for(units);
    struct block *next = bins->first[bin], **link = &bins->first[bin];
    block->bin = (uint8_t)bin;
    block->next = next;
    block->link = link;
    *link = block;
    seal_binned(key, block, units, keyed_next(key, next) ^ keyed_link(key, link, bin));
    if (next) {
        next->link = &block->next;
        reseal(next, keyed_link(key, link, bin) ^ keyed_link(key, &block->next, bin));
    } else {
        bins_flip(bins, bin);
    }
}

/* Takes the sweep's note of spare bytes off a block, and out of the sweep's sum. If the sweep was
 * resting on this block, it loses its place. */
INLINE void bins_drop_note(struct bins *bins, struct block *block)
{
    block->has_note = false;
    bins->sweep.spare -= *note_of(block);
    if (block == bins->sweep.passed) {
        bins->sweep.passed = NULL;
        bins->sweep.lost_its_place = true;
    }
}

/* Takes a block out of its bin. The block must have passed bins_trust. */
INLINE void bins_remove(struct bins *bins, struct block *block)
{
    if (unlikely(block->has_note))
        bins_drop_note(bins, block);
    uint64_t key = bins_key(bins);
    struct block *next = block->next, **link = block->link;
    *link = next;
    bins_reseal_previous(bins, key, link, block, next);
    if (next) {
        next->link = link;
        reseal(next, keyed_link(key, &block->next, block->bin) ^ keyed_link(key, link, block->bin));
    } else if (link == &bins->first[block->bin]) {
        bins_flip(bins, block->bin);
    }
}

/* Finds the first block of the lowest occupied bin above `bin`. Returns false if there is none. */
INLINE bool bins_above(const struct bins *bins, size_t bin, struct block **block)
{
    size_t word = bin / WORD_BITS;
    size_t bits = bins->occupied[word] & ~(size_t)1 << bin % WORD_BITS;
    while (!bits) {
        if (++word >= BIN_WORDS)
            return false;
        bits = bins->occupied[word];
    }
    *block = bins->first[word * WORD_BITS + lowest_bit(bits)];
    if (!*block)
        __builtin_unreachable();
    return true;
}

/* Picks a block of at least `units`, or NULL. The caller must pass it to bins_trust_found.
 *
 * The request's own bin has the closest fits, but some of its blocks may be too small, so at first
 * only the front one is tried. Any block of a higher bin is large enough. Only if there is none are
 * a few more of the own bin tried. */
INLINE struct block *bins_pick(const struct bins *bins, size_t units)
{
    size_t bin = bin_for(units);
    struct block *own = bins->first[bin], *larger = NULL;
    if (own && units_of(own) >= units)
        return own;
    if (likely(bins_above(bins, bin, &larger)))
        return larger;
    for (int probes = BIN_PROBES - 1; own && units_of(own) < units; probes--)
        own = probes && bins_trust_found(bins, own) ? own->next : NULL;
    return own;
}

/* A block of at least `units` that can be trusted, or NULL. It stays in its bin. */
INLINE struct block *bins_find(const struct bins *bins, size_t units)
{
    struct block *block = bins_pick(bins, units);
    return !block || bins_trust_found(bins, block) ? block : NULL;
}

/* The most units for which bins_find succeeds, even if `ahead` more blocks first enter the highest
 * bin and push others beyond the reach of BIN_PROBES. */
HELPER size_t bins_largest(const struct bins *bins, int ahead)
{
    size_t bin = BIN_COUNT - 1, largest = 0;
    while (bin && !bins->first[bin])
        bin--;
    const struct block *block = bins->first[bin];
    for (int probes = BIN_PROBES - ahead; block && probes && bins_trust_found(bins, block);
         probes--, block = block->next)
        largest = max_size(largest, units_of(block));
    return largest;
}

#endif
