/* Tagged blocks, and at which end of a free block a large one is cut. That is learnt as the heap
 * runs: short-lived blocks come from the high end and all others from the low end, so that the
 * holes of the former merge. */
#ifndef KHEAP_HYBRID_LIFETIMES_H
#define KHEAP_HYBRID_LIFETIMES_H

#include "state.h"

/* Lifetimes are watched where a hole would be costly: for blocks over 4 KiB that are cut from a
 * free block of 128 KiB or more. A bin's blocks are short-lived once three in a row have each been
 * freed before the next was cut. A wrong guess splits free memory, so each streak that breaks, in
 * any bin, makes it take one more. */
#define WATCHED_UNITS (((size_t)4 << 10) / GRAIN)
#define WIDE_UNITS (((size_t)128 << 10) / GRAIN)
#define SHORT_LIVED_AFTER 3
#define BROKEN_STREAKS_MAX 100

/* Short-lived blocks go to the high end, so that the holes they leave join the free block again
 * instead of lying between long-lived ones. The tag keeps the bin until the block is freed. */
OUTLINE NEVER_NULL void *cut_by_lifetime(struct backend *hybrid, struct block *block, size_t units)
{
    size_t bin = bin_for(units), streak = hybrid->streak[bin];
    if (streak % 2) {
        if (streak > 1 && hybrid->broken_streaks < BROKEN_STREAKS_MAX)
            hybrid->broken_streaks++;
        streak = 0;
    }
    size_t trusted = 2 * (SHORT_LIVED_AFTER + (size_t)hybrid->broken_streaks);
    hybrid->streak[bin] = (uint8_t)(min_size(streak, trusted) + 1);
    size_t lead = streak >= trusted ? lead_for_high_end(block, units) : 0;
    void *payload = store_cut(&hybrid->store, block, lead, units);
    block_of(payload)->bin = (uint8_t)bin;
    return idle_unmark(payload);
}

INLINE void *cut_low(struct backend *hybrid, struct block *block, size_t units)
{
    size_t total = store_take_out(&hybrid->store, block, &hybrid->store.current);
    write_live(block, false);
    idle_unmark(payload_of(block));
    return store_split(&hybrid->store, block, units, total);
}

OUTLINE void *take_tagged(struct backend *hybrid, size_t units)
{
    struct block *block = store_find(&hybrid->store, units);
    if (unlikely(!block))
        return NULL;
    if (units > WATCHED_UNITS && unlikely(units_of(block) >= WIDE_UNITS))
        return cut_by_lifetime(hybrid, block, units);
    return cut_low(hybrid, block, units);
}

HELPER void note_short_life(struct backend *hybrid, size_t bin)
{
    OPAQUE(bin);
    if (bin < BIN_COUNT)
        hybrid->streak[bin] += hybrid->streak[bin] % 2;
}

INLINE void give_tagged(struct backend *hybrid, struct block *block)
{
    size_t bin = block->bin;
    if (unlikely(bin))
        note_short_life(hybrid, bin);
    store_give(&hybrid->store, block);
}

#endif
