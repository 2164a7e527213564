/* The page map has one byte, an *entry*, for each KiB of the heap. The entry says whether that *map
 * page* is in a span, is an end of a run, or holds tagged blocks. So a free finds its block's size
 * without a search through the regions, and slots and runs need no headers.
 *
 * The entries are in one table, which has two parts:
 *
 *   | users | window: an entry for each page from `first` on | buckets: each a key and a leaf |
 *           ^ entry
 *
 * Memory that lies close together is found in the window, with one subtraction. Other memory is
 * found in the buckets, a hash table with linear probing that is planned to be half full at most.
 * Both parts are made of *leaves*, each with the entries of 32 adjacent pages. A blank table is all
 * ones, which makes every entry PAGE_UNKNOWN and every key vacant.
 *
 * Writers hold the heap's lock. A reader without the lock has its own copy of `struct page_map`,
 * and is counted in `users`, so that the table is not freed under it. A bucket's key never changes
 * once it is set, and a leaf is blanked when it moves to another table. So such a reader sees a
 * live block's entry either as it is or as PAGE_UNKNOWN, which sends it to the slow path. */
#ifndef KHEAP_PAGE_MAP_H
#define KHEAP_PAGE_MAP_H

#include "../../sync/shared.h"

#define MAP_PAGE ((size_t)1 << 10)
#define LEAF_PAGES ((size_t)32)
#define LEAF_WORDS (LEAF_PAGES / sizeof(size_t))

/* An entry of 0 or more means that the page is in a span, that many pages after the span's start.
 * The other entries are these. */
enum {
    PAGE_UNKNOWN = -1, /* not the heap's; or like PAGE_TAGGED, but the map has not learnt so yet */
    PAGE_TAGGED = -2,  /* among tagged blocks, or inside a run */
    PAGE_RUN_END = -3, /* the last page of a run that has several */
    PAGE_RUN = -4,     /* the first page of a run of 1 KiB; each larger class is 1 less */
};

/* This says where a table is, and what shape it has. All zero is a map without a table. */
struct page_map {
    uintptr_t first; /* the number of the window's first page, a multiple of LEAF_PAGES */
    size_t window;   /* the pages in the window, also a multiple of LEAF_PAGES */
    int8_t *entry;
    size_t buckets;
};

struct map_bucket {
    shared_t key; /* the number of the leaf's first page, or VACANT_KEY */
    int8_t leaf[LEAF_PAGES];
};

#define VACANT_KEY SIZE_MAX

INLINE uintptr_t page_number(const void *address)
{
    return (uintptr_t)address / MAP_PAGE;
}

/* Returns whether an entry is that of a page in a span, or at an end of a run. */
INLINE bool is_gap_entry(ptrdiff_t entry)
{
    return entry != PAGE_TAGGED && entry != PAGE_UNKNOWN;
}

HELPER size_t *page_map_users(const struct page_map *map)
{
    return (size_t *)(void *)map->entry - 1;
}

/* Returns the size of the table, without the count of users that precedes it. */
HELPER size_t page_map_bytes(const struct page_map *map)
{
    return map->window + map->buckets * sizeof(struct map_bucket);
}

INLINE struct map_bucket *page_map_buckets(const struct page_map *map)
{
    return (struct map_bucket *)(void *)(map->entry + map->window);
}

/* Searches the hash table. Returns true, and sets *bucket, if the page has a leaf there. Otherwise
 * *bucket is the vacant one where the leaf could go, or NULL if there is none. The keys can be read
 * relaxed, because a leaf is blank before it gets a key. */
INLINE bool page_map_probe(const struct page_map *map, uintptr_t page, struct map_bucket **bucket)
{
    *bucket = NULL;
    if (!map->buckets)
        return false;
    size_t index =
        (size_t)((uint32_t)(page / LEAF_PAGES * 0x9e3779b1u) * (uint64_t)map->buckets >> 32);
    struct map_bucket *lowest = page_map_buckets(map), *start = lowest + index;
    OPAQUE(lowest); /* or x86-64 spends two registers on the sum, and has none to spare */
    *bucket = start;
    do {
        size_t difference = shared_load(&(*bucket)->key, relaxed) ^ page;
        if (likely(difference < LEAF_PAGES))
            return true;
        if ((ptrdiff_t)difference < 0) /* no page has the top bit, and VACANT_KEY does */
            return false;
        if (unlikely(*bucket == lowest))
            *bucket += map->buckets;
    } while (--*bucket != start);
    *bucket = NULL;
    return false;
}

/* Points *entry at a page's entry, which the rest of its leaf follows. Returns false if the page
 * has no leaf. */
INLINE bool page_map_find(const struct page_map *map, uintptr_t page, int8_t **entry)
{
    if (likely(page - map->first < map->window)) {
        *entry = map->entry + (page - map->first);
        return true;
    }
    struct map_bucket *bucket;
    if (!page_map_probe(map, page, &bucket))
        return false;
    *entry = bucket->leaf + page % LEAF_PAGES;
    return true;
}

/* This is page_map_find out of line, for the slower paths. Returns NULL if the page has no leaf. */
OUTLINE int8_t *page_map_search(const struct page_map *map, uintptr_t page)
{
    int8_t *entry;
    return page_map_find(map, page, &entry) ? entry : NULL;
}

/* Gives a bucket to a page that has no leaf, and returns the page's entry. The caller knows that a
 * bucket is vacant, so the result is NULL only if the table is damaged. */
COLD static int8_t *page_map_add(const struct page_map *map, uintptr_t page)
{
    struct map_bucket *bucket;
    page_map_probe(map, page, &bucket);
    if (!bucket)
        return NULL;
    shared_store(&bucket->key, round_down(page, LEAF_PAGES), relaxed);
    return bucket->leaf + page % LEAF_PAGES;
}

HELPER size_t page_map_leaves(const struct page_map *map)
{
    return map->window / LEAF_PAGES + map->buckets;
}

/* Returns the table's nth leaf, counting the window's and then the buckets', and sets *page to its
 * first page. A vacant bucket has a blank leaf. */
HELPER int8_t *page_map_leaf(const struct page_map *map, size_t nth, uintptr_t *page)
{
    *page = map->first + nth * LEAF_PAGES;
    if (nth * LEAF_PAGES < map->window)
        return map->entry + nth * LEAF_PAGES;
    struct map_bucket *bucket = &page_map_buckets(map)[nth - map->window / LEAF_PAGES];
    *page = shared_load(&bucket->key, relaxed);
    return bucket->leaf;
}

/* Returns whether a leaf has any entry besides PAGE_UNKNOWN and `ignored`, which is PAGE_TAGGED or
 * PAGE_UNKNOWN again. Those two have all bits set but perhaps the lowest, so a word at a time can
 * be tested. */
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
