/* Taking and freeing tagged blocks, and choosing the end of a free block from which to cut.
 *
 * When short-lived and long-lived blocks are cut side by side, the short-lived ones leave holes
 * that cannot merge. So hybrid learns which sizes are short-lived and cuts those from the high end,
 * where their memory joins the free block again. All other blocks come from the low end.
 *
 *   | long-lived | long-lived | -->        free        <-- | short-lived | */
#ifndef KHEAP_HYBRID_LIFETIMES_H
#define KHEAP_HYBRID_LIFETIMES_H

#include "state.h"

/* Lifetimes are watched only where a hole would be costly: for blocks over 4 KiB that are cut from
 * a free block of 128 KiB or more. */
#define WATCHED_UNITS (((size_t)4 << 10) / GRAIN)
#define WIDE_UNITS (((size_t)128 << 10) / GRAIN)

/* Each bin of the store has a *streak*: the number of its blocks in a row that were each freed
 * before the next was cut. The bin counts as short-lived once its streak is 3. A wrong guess splits
 * free memory, so every streak that breaks, in any bin, makes all bins need one more. */
#define SHORT_LIVED_AFTER 3
#define BROKEN_STREAKS_MAX 100

/* A bin's byte in `streak` is STREAK_STEP for each block of the streak, plus LATEST_IS_LIVE from
 * the cutting of a block until a block of that bin is freed. */
#define STREAK_STEP ((size_t)2)
#define LATEST_IS_LIVE ((size_t)1)

/* Cuts from the end that suits the bin's streak. The block's tag keeps the bin, so that freeing the
 * block can lengthen that streak. */
OUTLINE NEVER_NULL void *cut_by_lifetime(struct backend *hybrid, struct block *block, size_t units)
{
    size_t bin = bin_for(units), streak = hybrid->streak[bin];
    if (streak & LATEST_IS_LIVE) { /* the streak ends here */
        if (streak >= STREAK_STEP && hybrid->broken_streaks < BROKEN_STREAKS_MAX)
            hybrid->broken_streaks++;
        streak = 0;
    }
    size_t short_lived = STREAK_STEP * (SHORT_LIVED_AFTER + (size_t)hybrid->broken_streaks);
    hybrid->streak[bin] = (uint8_t)(min_size(streak, short_lived) + LATEST_IS_LIVE);
    size_t lead = streak >= short_lived ? lead_for_high_end(block, units) : 0;
    void *payload = store_cut(&hybrid->store, block, lead, units);
    block_of(payload)->bin = (uint8_t)bin;
    return idle_unmark(payload);
}

/* This is store_cut_low, inlined, and it also erases any old mark. */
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

/* Lengthens a bin's streak at the first free since its latest cut. `bin` was read from a tag, which
 * may be damaged. */
HELPER void note_short_life(struct backend *hybrid, size_t bin)
{
    OPAQUE(bin);
    if (bin < BIN_COUNT && hybrid->streak[bin] & LATEST_IS_LIVE)
        hybrid->streak[bin] = (uint8_t)(hybrid->streak[bin] - LATEST_IS_LIVE + STREAK_STEP);
}

INLINE void give_tagged(struct backend *hybrid, struct block *block)
{
    size_t bin = block->bin;
    if (unlikely(bin))
        note_short_life(hybrid, bin);
    store_give(&hybrid->store, block);
}

#endif
