/* Which memory a heap has. A *region* is contiguous memory for the back end to use. Each has a
 * *record*, which lies just before it, and the records form a search tree by address.
 *
 *   | kheap_t | record | notes | region, for the back end ... | bitmap of grant boundaries |
 *   ^ base                                                                     base + size ^
 *
 * Only the first region has the kheap_t. The notes are the back end's table of one byte for each
 * 2^n bytes, if it has asked for one (see BACKEND_NOTE_SHIFT). boundaries.h describes the bitmap. A
 * page block (see core/page_blocks.h) has a record too, but that lies elsewhere, and its region is
 * empty.
 *
 * The tree is a treap: a search tree in which each node also has a higher priority than its
 * children. The priorities are hashes of the records' addresses, so it needs no balancing state.
 * Each record is sealed with a checksum, in every build, so that kheap_check need not follow a
 * damaged link.
 *
 * Memory may end at the top of the address space, where base + size wraps to 0, so that sum is
 * never used as a bound. The caller holds the heap's lock. */
#ifndef KHEAP_REGIONS_H
#define KHEAP_REGIONS_H

#include "defence.h"

/* A range of bytes. The empty stretch is all zero. */
struct heap_stretch {
    char *start;
    size_t size;
};

/* Memory for the back end to use. Both ends are multiples of 16. */
struct region {
    char *start, *end;
    uintptr_t notes; /* what note_at needs to find the back end's byte for an address */
#if KHEAP_HARDEN
    struct defence *defence;
#endif
};

struct region_record {
    struct region region;
    char *base;
    size_t size;
    size_t kept;  /* the bytes from the base on that never go back; the rest are grants that may */
    size_t limit; /* the size that it may be extended to */
    size_t seal;  /* see regions_checksum */
    struct region_record *child[2]; /* at lower addresses, and at higher ones */
#if KHEAP_SCAN
    uint32_t spare[2]; /* scratch words for whoever holds the lock: the scan uses them */
#endif
};

struct regions {
    struct region *recent; /* where the latest search ended; the next one tries it first */
    struct region_record *root;
    size_t root_seal;
    size_t count;        /* of the back end's regions, so without page blocks */
    size_t total;        /* the sum of the sizes in their records */
    const void *suspect; /* what a check looked at last, or NULL */
    bool can_grow;       /* there is a grow hook, and it did not refuse last time */
    bool by_pages;       /* any run of pages can go back, and not only a whole grant */
#if KHEAP_HARDEN
    struct defence defence;
#endif
};

/* These reach the fields that only a hardened build has. In any other they give NULL, which the
 * functions of defence.h accept. `holder` is any struct with a pointer named `defence`. */
#if KHEAP_HARDEN
#define regions_defence(regions) (&(regions)->defence)
#define defence_in(holder) ((holder)->defence)
#define region_share_defence(region, regions) ((void)((region)->defence = &(regions)->defence))
#else
#define regions_defence(regions) ((void)(regions), (struct defence *)NULL)
#define defence_in(holder) ((void)(holder), (struct defence *)NULL)
#define region_share_defence(region, regions) ((void)0)
#endif

INLINE uint64_t region_key(const struct region *region)
{
    return defence_key(defence_in(region));
}

INLINE struct region_record *regions_record(struct region *region)
{
    return CONTAINER_OF(region, struct region_record, region);
}

INLINE bool is_below(const void *a, const void *b)
{
    return (uintptr_t)a < (uintptr_t)b;
}

/* Whether the stretch overlaps the `size` bytes at `start`. */
HELPER bool stretch_meets(struct heap_stretch stretch, const void *start, size_t size)
{
    return (uintptr_t)start - (uintptr_t)stretch.start < stretch.size ||
           (uintptr_t)stretch.start - (uintptr_t)start < size;
}

ALWAYS_INLINE bool regions_go_by_pages(const struct regions *regions)
{
    return !KHEAP_NO_WHOLE_PAGES && regions->by_pages;
}

INLINE bool regions_covers(const struct region *region, const void *address)
{
    return !is_below(address, region->start) && is_below(address, region->end);
}

/* What a record's seal should be. The links to its children are only mixed in by exclusive or, so
 * that regions_relink can change one without computing all of this again. */
COLD static size_t regions_checksum(const struct region_record *record)
{
    size_t sum = (uintptr_t)record;
    for (const heap_word_t *word = (const heap_word_t *)record; word != &record->seal; word++)
        sum = scatter(sum) + *word;
    return sum ^ (uintptr_t)record->child[0] ^ (uintptr_t)record->child[1];
}

/* Call this after any change to a record's fields. */
HELPER void regions_seal(struct region_record *record)
{
    record->seal = regions_checksum(record);
}

HELPER void regions_init(struct regions *regions, bool can_grow)
{
    regions->root_seal = (uintptr_t)regions;
    regions->can_grow = can_grow;
}

/* A link of the tree, and the seal that covers it. */
struct regions_link {
    struct region_record **to;
    size_t *seal;
};

HELPER struct regions_link regions_link_of(struct region_record *record, bool side)
{
    return (struct regions_link){&record->child[side], &record->seal};
}

/* Points a link at `record`, and keeps its seal right. */
HELPER void regions_relink(struct regions_link link, struct region_record *record)
{
    *link.seal ^= (uintptr_t)*link.to ^ (uintptr_t)record;
    *link.to = record;
}

/* The link that leads to a record or, if the record is not in the tree, the link at which its
 * priority would put it. */
COLD static struct regions_link regions_link_to(struct regions *regions,
                                                const struct region_record *record)
{
    struct regions_link link = {&regions->root, &regions->root_seal};
    while (*link.to && treap_priority(*link.to) > treap_priority(record))
        link = regions_link_of(*link.to, is_below((*link.to)->base, record->base));
    return link;
}

/* Inserts a record, which must have no children yet. It takes the place of a subtree, whose records
 * are then shared out between its two sides by address. */
COLD static void regions_insert(struct regions *regions, struct region_record *record)
{
    struct regions_link link = regions_link_to(regions, record);
    struct region_record *tree = *link.to;
    regions_relink(link, record);
    struct regions_link low = regions_link_of(record, 0), high = regions_link_of(record, 1);
    while (tree) {
        bool is_low = is_below(tree->base, record->base);
        struct regions_link end = regions_link_of(tree, is_low);
        regions_relink(is_low ? low : high, tree);
        tree = *end.to;
        regions_relink(end, NULL);
        if (is_low)
            low = end;
        else
            high = end;
    }
    regions->recent = &record->region;
}

/* Removes a record, and merges its two subtrees in its place. The heap's first record never leaves,
 * so the tree is never empty. */
COLD static void regions_remove(struct regions *regions, const struct region_record *record)
{
    struct regions_link link = regions_link_to(regions, record);
    struct region_record *low = record->child[0], *high = record->child[1];
    while (low && high) {
        bool is_low = treap_priority(low) > treap_priority(high);
        struct region_record *top = is_low ? low : high;
        regions_relink(link, top);
        link = regions_link_of(top, is_low);
        if (is_low)
            low = *link.to;
        else
            high = *link.to;
    }
    regions_relink(link, low ? low : high);
    regions->recent = &regions->root->region;
}

/* The record whose memory holds `address`, or else the next above it, or NULL. */
OUTLINE struct region_record *regions_from(const struct regions *regions, const void *address)
{
    struct region_record *above = NULL, *tree = regions->root;
    while (tree) {
        if (is_below(address, tree->base)) {
            above = tree;
            tree = tree->child[0];
        } else if ((uintptr_t)address - (uintptr_t)tree->base < tree->size) {
            return tree;
        } else {
            tree = tree->child[1];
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

/* The highest record whose memory starts at or below `address`, or NULL. */
COLD HELPER struct region_record *regions_down_from(const struct regions *regions,
                                                    uintptr_t address)
{
    struct region_record *below = NULL;
    for (struct region_record *tree = regions->root; tree;) {
        bool goes_higher = (uintptr_t)tree->base <= address;
        if (goes_higher)
            below = tree;
        tree = tree->child[goes_higher];
    }
    return below;
}

#define FOR_EACH_REGION(record, regions)                                                           \
    for (struct region_record * (record) = regions_from(regions, NULL); (record);                  \
         (record) = regions_after(regions, record))

/* The slow half of regions_find. It makes any record that it finds the recent one, even if
 * `address` is not in that record's region. */
NEVER_INLINE static struct region *regions_search(struct regions *regions, const void *address)
{
    struct region_record *record = regions_from(regions, address);
    if (!record)
        return NULL;
    regions->recent = &record->region;
    return regions_covers(&record->region, address) ? &record->region : NULL;
}

/* The region that holds `address`, or NULL. */
INLINE struct region *regions_find(struct regions *regions, const void *address)
{
    return likely(regions_covers(regions->recent, address)) ? regions->recent
                                                            : regions_search(regions, address);
}

/* Like regions_find, for a heap that may be damaged: it tests each record's seal before using
 * it. */
COLD HELPER struct region *regions_find_sealed(struct regions *regions, const void *address)
{
    for (struct region_record *tree = regions->root; tree && tree->seal == regions_checksum(tree);
         tree = tree->child[!is_below(address, tree->base)])
        if (regions_covers(&tree->region, address))
            return &tree->region;
    return NULL;
}

/* Whether the tree can be trusted. It finds each record in turn from the root, and tests every seal
 * on the way down. `recent` has no seal and cannot be tested, so it is reset. */
COLD static bool regions_check(struct regions *regions)
{
    regions->suspect = NULL;
    if ((regions->root_seal ^ (uintptr_t)regions->root) != (uintptr_t)regions)
        return false;
    const char *last = NULL;
    do {
        const struct region_record *next = NULL;
        for (const struct region_record *tree = regions->root; tree;) {
            regions->suspect = tree;
            if (tree->seal != regions_checksum(tree))
                return false;
            if (is_below(last, tree->base)) {
                next = tree;
                tree = tree->child[0];
            } else {
                tree = tree->child[1];
            }
        }
        last = next ? next->base : NULL;
    } while (last);
    regions->recent = &regions->root->region;
    return true;
}

#endif
