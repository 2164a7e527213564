/* The page map: from any address to a byte about its KiB of heap, however many regions there are.
 *
 *   | users | window: a byte for each page from `first` on | places: each a key and a leaf |
 *           ^ entry
 *
 * Memory that lies close together is found in the window, with one subtraction. The rest is hashed
 * by leaves of 32 pages, into places that are at most half full. A blank table is all ones.
 *
 * Writers hold the heap's lock. A reader without it has a copy of `struct page_map`, and counts as
 * one of the table's users. A key never changes, and a leaf is blanked when it moves to another
 * table, so such a reader sees a live block's byte as it is or as PAGE_UNKNOWN. */
#ifndef KHEAP_PAGE_MAP_H
#define KHEAP_PAGE_MAP_H

#include "../../sync/shared.h"

#define MAP_PAGE ((size_t)1 << 10)
#define LEAF_PAGES ((size_t)32)
#define LEAF_WORDS (LEAF_PAGES / sizeof(size_t))

/* A page from 0 up is in a span, that many pages after its start. The others: */
enum {
    PAGE_UNKNOWN = -1, /* not the heap's; or as the next, and not looked at yet */
    PAGE_TAGGED = -2,  /* among tagged blocks, or inside a run */
    PAGE_RUN_END = -3, /* the last of a run's several pages */
    PAGE_RUN = -4,     /* the first of a run of one page; each further class is 1 less */
};

/* All zero is a map without a table. A page's number is its address / MAP_PAGE. */
struct page_map {
    uintptr_t first;
    size_t window; /* both are multiples of LEAF_PAGES */
    int8_t *entry;
    size_t buckets;
};

struct map_bucket {
    shared_t key; /* the leaf's first page */
    int8_t leaf[LEAF_PAGES];
};

#define VACANT_KEY SIZE_MAX

INLINE uintptr_t page_number(const void *address)
{
    return (uintptr_t)address / MAP_PAGE;
}

/* Whether the page is at an end of a run, or in a span. */
INLINE bool is_gap_entry(ptrdiff_t entry)
{
    return entry != PAGE_TAGGED && entry != PAGE_UNKNOWN;
}

HELPER size_t *page_map_users(const struct page_map *map)
{
    return (size_t *)(void *)map->entry - 1;
}

/* Without the count of users. */
HELPER size_t page_map_bytes(const struct page_map *map)
{
    return map->window + map->buckets * sizeof(struct map_bucket);
}

INLINE struct map_bucket *page_map_buckets(const struct page_map *map)
{
    return (struct map_bucket *)(void *)(map->entry + map->window);
}

/* Returns whether the page has a leaf, at *place. If not, *place is where that could go, or NULL.
 * Relaxed, as a leaf is blank before it has a key. */
INLINE bool page_map_probe(const struct page_map *map, uintptr_t page, struct map_bucket **place)
{
    *place = NULL;
    if (!map->buckets)
        return false;
    size_t index =
        (size_t)((uint32_t)(page / LEAF_PAGES * 0x9e3779b1u) * (uint64_t)map->buckets >> 32);
    struct map_bucket *lowest = page_map_buckets(map), *start = lowest + index;
    OPAQUE(lowest); /* one register, not the two of its sum: x86-64 has none to spare */
    *place = start;
    do {
        size_t difference = shared_load(&(*place)->key, relaxed) ^ page;
        if (likely(difference < LEAF_PAGES))
            return true;
        if ((ptrdiff_t)difference < 0) /* no page has the top bit, and VACANT_KEY does */
            return false;
        if (unlikely(*place == lowest))
            *place += map->buckets;
    } while (--*place != start);
    *place = NULL;
    return false;
}

/* False if the page has no leaf. The rest of its leaf follows the entry. */
INLINE bool page_map_find(const struct page_map *map, uintptr_t page, int8_t **entry)
{
    if (likely(page - map->first < map->window)) {
        *entry = map->entry + (page - map->first);
        return true;
    }
    struct map_bucket *place;
    if (!page_map_probe(map, page, &place))
        return false;
    *entry = place->leaf + page % LEAF_PAGES;
    return true;
}

/* One copy, for the paths that are not hot. NULL if the page has no leaf. */
OUTLINE int8_t *page_map_search(const struct page_map *map, uintptr_t page)
{
    int8_t *entry;
    return page_map_find(map, page, &entry) ? entry : NULL;
}

/* For a page that has no leaf, in a table with a vacant place. NULL only if that is damaged. */
COLD static int8_t *page_map_add(const struct page_map *map, uintptr_t page)
{
    struct map_bucket *place;
    page_map_probe(map, page, &place);
    if (!place)
        return NULL;
    shared_store(&place->key, round_down(page, LEAF_PAGES), relaxed);
    return place->leaf + page % LEAF_PAGES;
}

HELPER size_t page_map_leaves(const struct page_map *map)
{
    return map->window / LEAF_PAGES + map->buckets;
}

/* The nth of those, and its first page. A vacant place has a blank one. */
HELPER int8_t *page_map_leaf(const struct page_map *map, size_t nth, uintptr_t *page)
{
    *page = map->first + nth * LEAF_PAGES;
    if (nth * LEAF_PAGES < map->window)
        return map->entry + nth * LEAF_PAGES;
    struct map_bucket *place = &page_map_buckets(map)[nth - map->window / LEAF_PAGES];
    *page = shared_load(&place->key, relaxed);
    return place->leaf;
}

/* Whether it has any entry but PAGE_UNKNOWN and `ignored`, which is that or PAGE_TAGGED. */
HELPER bool leaf_has_entries(const int8_t *leaf, int ignored)
{
    size_t all = SIZE_MAX;
    for (size_t i = 0; i < LEAF_WORDS; i++)
        all &= ((const heap_word_t *)(const void *)leaf)[i];
    return ~(all | SIZE_MAX / 255 * (size_t)(ignored ^ PAGE_UNKNOWN));
}

/* Blanks a leaf, having copied it to `to` unless that is NULL. */
COLD static void leaf_move(int8_t *to, int8_t *leaf)
{
    for (size_t at = 0; at < LEAF_PAGES; at += sizeof(size_t)) {
        if (to)
            shared_store_word(to + at, *(const heap_word_t *)(const void *)(leaf + at));
        shared_store_word(leaf + at, SIZE_MAX);
    }
}

#endif
