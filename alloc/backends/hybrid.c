/* The general heap: the store, with large blocks placed by their learnt lifetimes. */
#include "parts/store.h"

/* Lifetimes are watched where a hole would be costly: for blocks over 4 KiB that are cut from a
 * free block of 128 KiB or more. A bin's blocks are short-lived once several in a row have each
 * been freed before the next was cut. */
#define WATCHED_UNITS (((size_t)4 << 10) / GRAIN)
#define WIDE_UNITS (((size_t)128 << 10) / GRAIN)
#define SHORT_LIVED_AFTER ((size_t)3)
#define STREAK_COUNT 128

_Static_assert(STREAK_COUNT >= BIN_COUNT, "each bin has a streak");

struct backend {
    struct store store;
    uint8_t streak[STREAK_COUNT]; /* twice the run so far, plus 1 while its latest block is live */
};

#include "parts/tagged.h"

/* Short-lived blocks go to the high end, so that the holes they leave join the free block again
 * instead of lying between long-lived ones. The tag keeps the bin until the block is freed. */
OUTLINE NEVER_NULL void *cut_by_lifetime(struct backend *hybrid, struct block *block, size_t units)
{
    size_t bin = bin_for(units), streak = hybrid->streak[bin];
    streak = streak % 2 ? 0 : min_size(streak, 2 * SHORT_LIVED_AFTER);
    hybrid->streak[bin] = (uint8_t)(streak + 1);
    size_t lead = streak == 2 * SHORT_LIVED_AFTER ? lead_for_high_end(block, units) : 0;
    void *payload = store_cut(&hybrid->store, block, lead, units);
    block_of(payload)->bin = (uint8_t)bin;
    return payload;
}

INLINE void *backend_alloc(struct backend *hybrid, size_t size, size_t align)
{
    struct store *store = &hybrid->store;
    size_t units = units_for(size);
    if (unlikely(align > GRAIN))
        return store_take_aligned(store, units, align);
    struct block *block = store_find(store, units);
    if (unlikely(!block))
        return NULL;
    if (units_of(block) >= WIDE_UNITS && units > WATCHED_UNITS)
        return cut_by_lifetime(hybrid, block, units);
    return store_cut_low(store, block, units);
}

INLINE void backend_free(struct backend *hybrid, void *payload)
{
    struct block *block = block_of(payload);
    if (unlikely(block->bin)) {
        uint8_t *streak = &hybrid->streak[block->bin % STREAK_COUNT];
        *streak += *streak % 2;
    }
    store_give(&hybrid->store, block);
}

static inline bool backend_resize(struct backend *hybrid, void *block, size_t size)
{
    return store_resize(&hybrid->store, block_of(block), units_for(size));
}

static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    return store_need(size, align);
}

static void backend_add(struct backend *hybrid, struct region *region)
{
    store_add(&hybrid->store, region);
}

static void backend_extend(struct backend *hybrid, struct region *region, char *old_end)
{
    store_extend(&hybrid->store, region, old_end);
}

static bool backend_walk(struct backend *hybrid, struct region *region, struct walk *walk)
{
    return store_walk(hybrid, region, walk, NULL);
}
