/* The stretches of memory that a heap has, in a tree by address.
 *
 *   | the heap itself, in the first | record | notes | region, for the back end ...... | seams |
 *   ^ base                                                                         base + size ^
 *
 * The tree is a treap whose priorities are hashes of the addresses, so it needs no balancing state.
 * Each record is sealed with a checksum, so that kheap_check need not follow a damaged link. Memory
 * may end at the top of the address space, so base + size is never compared. The caller holds the
 * heap's lock. */
#ifndef KHEAP_REGIONS_H
#define KHEAP_REGIONS_H

#include "../base.h"

/* Memory for the back end to use. Both ends are multiples of 16. */
struct region {
    char *start, *end;
    uintptr_t notes; /* see BACKEND_NOTE_SHIFT */
};

struct region_record {
    struct region region;
    struct region_record *lower, *higher;
    char *base;
    size_t size;
    size_t kept;  /* bytes from the base that never go back to the release hook */
    size_t limit; /* the size that it may be extended to */
    size_t seal;
#if KHEAP_SCAN
    uint32_t spare; /* for whoever holds the lock */
#endif
};

struct regions {
    struct region *recent; /* the latest that was looked up */
    struct region_record *root;
    size_t root_seal;
    size_t total;  /* bytes in all of them, from base to base + size */
    bool can_grow; /* there is a grow hook, and it did not refuse last time */
};

INLINE struct region_record *regions_record(struct region *region)
{
    return CONTAINER_OF(region, struct region_record, region);
}

INLINE bool is_below(const void *a, const void *b)
{
    return (uintptr_t)a < (uintptr_t)b;
}

INLINE bool regions_covers(const struct region *region, const void *address)
{
    return !is_below(address, region->start) && is_below(address, region->end);
}

COLD static size_t regions_checksum(const struct region_record *record)
{
    typedef size_t MAY_ALIAS word_t;
    size_t sum = (uintptr_t)record;
    for (const word_t *word = (const word_t *)record; word != &record->seal; word++)
        sum = scatter(sum) + *word;
    return sum;
}

/* After any change to a record. */
INLINE struct region_record *regions_seal(struct region_record *record)
{
    record->seal = regions_checksum(record);
    return record;
}

/* Joins two trees, all of `low` being below all of `high`. */
COLD static struct region_record *regions_join_trees(struct region_record *low,
                                                     struct region_record *high)
{
    if (!low || !high)
        return low ? low : high;
    if (treap_priority(low) > treap_priority(high)) {
        low->higher = regions_join_trees(low->higher, high);
        return regions_seal(low);
    }
    high->lower = regions_join_trees(low, high->lower);
    return regions_seal(high);
}

/* Parts a tree into what is below `at` and what is above. `at` itself is left out. */
COLD static void regions_part_tree(struct region_record *tree, const struct region_record *at,
                                   struct region_record **low, struct region_record **high)
{
    if (!tree) {
        *low = *high = NULL;
    } else if (tree == at) {
        *low = tree->lower;
        *high = tree->higher;
    } else if (is_below(tree, at)) {
        regions_part_tree(tree->higher, at, &tree->higher, high);
        *low = regions_seal(tree);
    } else {
        regions_part_tree(tree->lower, at, low, &tree->lower);
        *high = regions_seal(tree);
    }
}

/* Puts the record into the tree, or takes it out. The heap's first one never leaves. */
COLD static void regions_file(struct regions *regions, struct region_record *record, bool present)
{
    struct region_record *low, *high;
    regions_part_tree(regions->root, record, &low, &high);
    record->lower = record->higher = NULL;
    if (present)
        high = regions_join_trees(regions_seal(record), high);
    regions->root = regions_join_trees(low, high);
    regions->root_seal = ~(uintptr_t)regions->root;
    regions->recent = &regions->root->region;
}

/* The record whose memory holds `address`, or else the next above it, or NULL. */
OUTLINE struct region_record *regions_from(const struct regions *regions, const void *address)
{
    struct region_record *above = NULL, *tree = regions->root;
    while (tree) {
        if (is_below(address, tree->base)) {
            above = tree;
            tree = tree->lower;
        } else if ((uintptr_t)address - (uintptr_t)tree->base < tree->size) {
            return tree;
        } else {
            tree = tree->higher;
        }
    }
    return above;
}

/* The address after the record's memory: NULL at the top of the address space. */
INLINE char *regions_top(const struct region_record *record)
{
    return (char *)((uintptr_t)record->base + record->size);
}

OUTLINE struct region_record *regions_after(const struct regions *regions,
                                            const struct region_record *record)
{
    return regions_top(record) ? regions_from(regions, regions_top(record)) : NULL;
}

#define FOR_EACH_REGION(record, regions)                                                           \
    for (struct region_record * (record) = regions_from(regions, NULL); (record);                  \
         (record) = regions_after(regions, record))

OUTLINE struct region *regions_search(struct regions *regions, const void *address)
{
    struct region_record *record = regions_from(regions, address);
    if (!record || !regions_covers(&record->region, address))
        return NULL;
    return regions->recent = &record->region;
}

INLINE struct region *regions_find(struct regions *regions, const void *address)
{
    return likely(regions_covers(regions->recent, address)) ? regions->recent
                                                            : regions_search(regions, address);
}

COLD static bool regions_are_sealed(const struct region_record *tree)
{
    for (; tree; tree = tree->higher)
        if (tree->seal != regions_checksum(tree) || !regions_are_sealed(tree->lower))
            return false;
    return true;
}

/* Whether the tree can be trusted. `recent` has no seal, so it starts again. */
INLINE bool regions_check(struct regions *regions)
{
    if (regions->root_seal != ~(uintptr_t)regions->root || !regions_are_sealed(regions->root))
        return false;
    regions->recent = &regions->root->region;
    return true;
}

#endif
