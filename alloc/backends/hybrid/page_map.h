/* The page map: from any address to a byte about its KiB of heap, in constant time however many
 * regions there are. What the bytes mean is the back end's business.
 *
 *   | viewers | keys: each a leaf's number + 1, or 0 | leaves: 32 bytes for 32 KiB each |
 *                                                    ^ entry
 *
 * It is a hash table of leaves, numbered from `first`. Leaf n's home is place n, so adjoining
 * memory fills the places in order, and the `direct` pages there are found with one subtraction.
 *
 * Writers hold the heap's lock. A reader without it has a copy of `struct page_map`, and counts as
 * one of the table's viewers. Leaves never leave a table, and a table that has been replaced is
 * blanked, so such a reader sees a live block's byte as it is or as PAGE_UNKNOWN. */
#ifndef KHEAP_PAGE_MAP_H
#define KHEAP_PAGE_MAP_H

#include "../../sync/shared.h"

#define MAP_PAGE ((size_t)1024)
#define LEAF_PAGES ((size_t)32)
#define LEAF_PROBES 6

#define PAGE_UNKNOWN (-1)

/* All zero is a map without a table. */
struct page_map {
    uintptr_t first; /* a page's number is its address / MAP_PAGE */
    size_t direct;
    int8_t *entry;
    size_t places; /* a power of two */
};

struct page_table {
    size_t viewers;
    shared_t key[];
};

INLINE uintptr_t page_number(const void *address)
{
    return (uintptr_t)address / MAP_PAGE;
}

INLINE size_t page_table_bytes(size_t places)
{
    return sizeof(struct page_table) + places * (sizeof(shared_t) + LEAF_PAGES);
}

INLINE struct page_table *page_table_of(const struct page_map *map)
{
    return (struct page_table *)(void *)(map->entry - map->places * sizeof(shared_t)) - 1;
}

COLD static struct page_map page_map_over(struct page_table *table, size_t places, uintptr_t first)
{
    int8_t *entry = (int8_t *)&table->key[places];
    __builtin_memset(table, 0, (size_t)(entry - (int8_t *)table));
    __builtin_memset(entry, PAGE_UNKNOWN, places * LEAF_PAGES);
    table->viewers = 1;
    return (struct page_map){round_down(first, LEAF_PAGES), 0, entry, places};
}

/* The place where the page's leaf is or could go; `places` if there is none. Keys are relaxed: a
 * new leaf was blank before it had one. */
OUTLINE size_t page_map_probe(const struct page_map *map, uintptr_t page)
{
    size_t leaf = (page - map->first) / LEAF_PAGES, place = leaf;
    for (size_t probes = map->places ? LEAF_PROBES : 0; probes; probes--) {
        place &= map->places - 1;
        size_t key = shared_load(&page_table_of(map)->key[place], relaxed);
        if (!key || key == leaf + 1)
            return place;
        place += scatter(leaf) >> WORD_BITS / 2 | 1;
    }
    return map->places;
}

/* NULL if the page has no leaf. The rest of its leaf follows it. */
OUTLINE int8_t *page_map_search(const struct page_map *map, uintptr_t page)
{
    size_t place = page_map_probe(map, page);
    if (place == map->places || shared_load(&page_table_of(map)->key[place], relaxed) !=
                                    (page - map->first) / LEAF_PAGES + 1)
        return NULL;
    return map->entry + place * LEAF_PAGES + page % LEAF_PAGES;
}

INLINE int8_t *page_map_entry(const struct page_map *map, uintptr_t page)
{
    size_t index = page - map->first;
    return likely(index < map->direct) ? map->entry + index : page_map_search(map, page);
}

/* Whether two pages both have a leaf. */
INLINE bool page_map_covers(const struct page_map *map, uintptr_t first, uintptr_t last)
{
    return likely(first - map->first < map->direct && last - map->first < map->direct) ||
           (page_map_search(map, first) && page_map_search(map, last));
}

/* False if the page is not a direct one and the caller does not want a `far` search. */
INLINE bool page_map_read(const struct page_map *map, uintptr_t page, bool far, ptrdiff_t *value)
{
    size_t index = page - map->first;
    if (likely(index < map->direct)) {
        *value = shared_load_byte(map->entry + index);
    } else if (far) {
        const int8_t *entry = page_map_search(map, page);
        *value = entry ? shared_load_byte(entry) : PAGE_UNKNOWN;
    } else {
        return false;
    }
    return true;
}

OUTLINE ptrdiff_t page_map_get(const struct page_map *map, uintptr_t page)
{
    ptrdiff_t value;
    page_map_read(map, page, true, &value);
    return value;
}

INLINE void page_map_write(int8_t *entry, size_t count, ptrdiff_t value, ptrdiff_t step)
{
    size_t index = 0;
    if (__builtin_constant_p(step) && step) { /* opening a span is the dearest usual call */
#pragma GCC unroll 16
        for (; index < 16; index++) {
            if (index == count)
                return;
            shared_store_byte(entry + index, value + (ptrdiff_t)index * step);
        }
    }
    for (; index != count; index++)
        shared_store_byte(entry + index, value + (ptrdiff_t)index * step);
}

OUTLINE COLD void page_map_fill_far(const struct page_map *map, uintptr_t page, uintptr_t end,
                                    ptrdiff_t value, ptrdiff_t step)
{
    for (size_t count; page < end; page += count, value += step * (ptrdiff_t)count) {
        int8_t *entry = page_map_entry(map, page);
        count = min_size(end - page, LEAF_PAGES - page % LEAF_PAGES);
        if (entry)
            page_map_write(entry, count, value, step);
    }
}

/* For memory that comes or goes. Only its first leaf can hold a live block, so the rest need no
 * care. */
OUTLINE COLD void page_map_set_far(const struct page_map *map, uintptr_t page, uintptr_t end,
                                   int value)
{
    uintptr_t leaf = min_size(round_up(page + 1, LEAF_PAGES), end);
    page_map_fill_far(map, page, leaf, value, 0);
    for (size_t count; leaf < end; leaf += count) {
        int8_t *entry = page_map_entry(map, leaf);
        size_t index = leaf - map->first;
        count = min_size(end - leaf, index < map->direct ? map->direct - index : LEAF_PAGES);
        if (entry)
            __builtin_memset(entry, value, count);
    }
}

/* Writes `value`, `value + step` and so on for those of `count` pages that have a leaf. */
INLINE void page_map_fill(const struct page_map *map, uintptr_t page, size_t count, ptrdiff_t value,
                          ptrdiff_t step)
{
    size_t index = page - map->first;
    if (likely(index < map->direct && index + count <= map->direct))
        page_map_write(map->entry + index, count, value, step);
    else
        page_map_fill_far(map, page, page + count, value, step);
}

/* Gives the page a leaf, unless there is no place. A leaf at home brings in the vacant places
 * before it, as blank leaves, so that a gap in memory does not end the direct pages. */
COLD static bool page_map_add_leaf(struct page_map *map, uintptr_t page)
{
    if (page - map->first < map->direct)
        return true;
    shared_t *key = page_table_of(map)->key;
    size_t leaf = (page - map->first) / LEAF_PAGES, place = leaf;
    if (leaf >= map->places || shared_load(&key[leaf], relaxed))
        place = page_map_probe(map, page);
    if (place == map->places)
        return false;
    shared_store(&key[place], leaf + 1, relaxed);
    for (size_t next = map->direct / LEAF_PAGES; place == leaf && next <= leaf; next++) {
        size_t seen = shared_load(&key[next], relaxed);
        if (seen && seen != next + 1)
            break;
        shared_store(&key[next], next + 1, relaxed);
        map->direct += LEAF_PAGES;
    }
    return true;
}

/* The first page of the leaf at a place, unless that is vacant. */
INLINE bool page_map_leaf_at(const struct page_map *map, size_t place, uintptr_t *page)
{
    size_t key = shared_load(&page_table_of(map)->key[place], relaxed);
    *page = map->first + (key - 1) * LEAF_PAGES;
    return key;
}

/* For a table that has been replaced but still has viewers. */
COLD static void page_map_blank(const struct page_map *map)
{
    for (size_t index = 0; index < map->places * LEAF_PAGES; index++)
        shared_store_byte(map->entry + index, PAGE_UNKNOWN);
}

#endif
