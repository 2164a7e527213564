/* Extents: the stretches of memory that a heap has, in a tree by address.
 *
 *   | the heap itself, in the first | extent | seams | notes | region, for the back end ...... |
 *   ^ base                                                                       base + size ^
 *
 * The tree is a treap whose priorities are hashes of the addresses, so it needs no balancing state.
 * Each node is sealed with a checksum, so that kheap_check need not follow a damaged link. The
 * caller holds the heap's lock. */
#ifndef KHEAP_EXTENTS_H
#define KHEAP_EXTENTS_H

#include "../backends/backend.h"

struct extent {
    struct region region;
    struct extent *lower, *higher;
    char *base;
    size_t size;
    size_t kept;  /* bytes from the base that did not come from the grow hook */
    size_t reach; /* the size that its seams and notes have room for */
    size_t seal;
};

INLINE struct extent *extent_of(struct region *region)
{
    return CONTAINER_OF(region, struct extent, region);
}

/* Bit n is set if an adjoining grant starts n pages after the base. */
INLINE uint8_t *extent_seams(struct extent *extent)
{
    return (uint8_t *)(extent + 1);
}

INLINE bool is_below(const void *a, const void *b)
{
    return (uintptr_t)a < (uintptr_t)b;
}

COLD static size_t extent_checksum(const struct extent *extent)
{
    typedef size_t MAY_ALIAS word_t;
    size_t sum = (uintptr_t)extent;
    for (const word_t *word = (const word_t *)extent; word != &extent->seal; word++)
        sum = scatter(sum) + *word;
    return sum;
}

INLINE struct extent *extent_seal(struct extent *extent)
{
    extent->seal = extent_checksum(extent);
    return extent;
}

/* Twice scattered, as one multiplication leaves evenly spaced addresses in long runs. */
INLINE size_t extent_priority(const struct extent *extent)
{
    size_t hash = scatter((uintptr_t)extent);
    return scatter(hash ^ hash >> WORD_BITS / 2);
}

/* Joins two trees, all of `low` being below all of `high`. */
COLD static struct extent *extents_join(struct extent *low, struct extent *high)
{
    if (!low || !high)
        return low ? low : high;
    if (extent_priority(low) > extent_priority(high)) {
        low->higher = extents_join(low->higher, high);
        return extent_seal(low);
    }
    high->lower = extents_join(low, high->lower);
    return extent_seal(high);
}

/* Parts a tree into what is below `at` and what is above. `at` itself is left out. */
COLD static void extents_part(struct extent *tree, const struct extent *at, struct extent **low,
                              struct extent **high)
{
    if (!tree) {
        *low = *high = NULL;
    } else if (tree == at) {
        *low = tree->lower;
        *high = tree->higher;
    } else if (is_below(tree, at)) {
        extents_part(tree->higher, at, &tree->higher, high);
        *low = extent_seal(tree);
    } else {
        extents_part(tree->lower, at, low, &tree->lower);
        *high = extent_seal(tree);
    }
}

/* The lowest extent that ends above `address`, or NULL. */
OUTLINE struct extent *extents_from(struct extent *tree, const void *address)
{
    struct extent *found = NULL;
    while (tree) {
        if (!is_below(address, tree->base + tree->size)) {
            tree = tree->higher;
            continue;
        }
        found = tree;
        tree = is_below(address, tree->base) ? tree->lower : NULL;
    }
    return found;
}

INLINE struct extent *extents_after(struct extent *tree, const struct extent *extent)
{
    return extents_from(tree, extent->base + extent->size);
}

COLD static bool extents_are_sealed(const struct extent *tree)
{
    for (; tree; tree = tree->higher)
        if (tree->seal != extent_checksum(tree) || !extents_are_sealed(tree->lower))
            return false;
    return true;
}

#endif
