/* Free blocks, binned by length. A bin's bit is set exactly when its list is not empty.
 *
 * Each length below 64 units has a bin of its own. Above that, each doubling is cut into 4 bins:
 * 300 units is 100101100 in binary, two doublings above 64 with 00 after the leading 1, so its bin
 * is 64 + 2 * 4 + 0. */
#ifndef KHEAP_BINS_H
#define KHEAP_BINS_H

#include "tags.h"

#define EXACT_BITS 6
#define STEP_BITS 2
#define EXACT_BINS ((size_t)1 << EXACT_BITS)
#define BIN_COUNT (EXACT_BINS + ((32 - EXACT_BITS) << STEP_BITS))
#define BIN_WORDS (BIN_COUNT / WORD_BITS + 1)

/* How many blocks of a bin are tried before moving to a larger bin. */
#define BIN_PROBES 3

_Static_assert(BIN_COUNT <= UINT8_MAX, "a tag holds its bin in a byte");

struct bins {
    size_t occupied[BIN_WORDS];
    struct block *first[BIN_COUNT];
};

INLINE size_t bin_for(size_t units)
{
    if (units < EXACT_BINS)
        return units;
    size_t doublings = highest_bit(units >> EXACT_BITS);
    size_t leading = units >> (EXACT_BITS - STEP_BITS) >> doublings; /* a 1, then the step */
    return EXACT_BINS + (doublings << STEP_BITS) + leading - (1 << STEP_BITS);
}

INLINE void bins_flip(struct bins *bins, size_t bin)
{
    bins->occupied[bin / WORD_BITS] ^= (size_t)1 << bin % WORD_BITS;
}

INLINE void bins_insert(struct bins *bins, struct block *block, size_t units)
{
    size_t bin = bin_for(units);
    struct block *next = bins->first[bin];
    block->bin = (uint8_t)bin;
    block->next = next;
    block->link = &bins->first[bin];
    bins->first[bin] = block;
    if (next)
        next->link = &block->next;
    else
        bins_flip(bins, bin);
}

INLINE void bins_remove(struct bins *bins, struct block *block)
{
    struct block *next = block->next, **link = block->link;
    *link = next;
    if (next)
        next->link = link;
    else if (link == &bins->first[block->bin])
        bins_flip(bins, block->bin);
}

/* The first block of the lowest occupied bin above `bin`, or NULL. */
INLINE struct block *bins_above(const struct bins *bins, size_t bin)
{
    size_t word = bin / WORD_BITS;
    size_t bits = bins->occupied[word] & ~(size_t)1 << bin % WORD_BITS;
    while (!bits) {
        if (++word == BIN_WORDS)
            return NULL;
        bits = bins->occupied[word];
    }
    return bins->first[word * WORD_BITS + lowest_bit(bits)];
}

/* A block of at least `units`, from the lowest bin that readily has one, or NULL. */
INLINE struct block *bins_find(const struct bins *bins, size_t units)
{
    size_t bin = bin_for(units);
    struct block *block = bins->first[bin];
    for (int probes = BIN_PROBES; block && probes; probes--, block = block->next)
        if (block->units >= units)
            return block;
    return bins_above(bins, bin);
}

/* The most units for which bins_find succeeds. */
static inline size_t bins_largest(const struct bins *bins)
{
    size_t bin = BIN_COUNT - 1, largest = 0;
    while (bin && !bins->first[bin])
        bin--;
    const struct block *block = bins->first[bin];
    for (int probes = BIN_PROBES; block && probes; probes--, block = block->next)
        largest = max_size(largest, block->units);
    return largest;
}

#endif
