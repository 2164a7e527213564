/* Reading and writing the page map, for a caller that holds the heap's lock.
 *
 * page_map.h deals with one table. While the map is being rebuilt (see tables.h) there are two, and
 * a leaf may still be in the old one. The functions here hide that, by moving such a leaf to the
 * new table before it is used.
 *
 * Every span and run is entered in the map as it opens, so they open only where the map reaches.
 * Pages of tagged blocks are entered lazily, when the first block is freed there. */
#ifndef KHEAP_HYBRID_MAP_ACCESS_H
#define KHEAP_HYBRID_MAP_ACCESS_H

#include "state.h"

HELPER bool map_has_spare_bucket(struct backend *hybrid)
{
    return hybrid->buckets_taken < hybrid->view.map.buckets / 2;
}

NEVER_INLINE COLD static int8_t *map_add(struct backend *hybrid, uintptr_t page)
{
    hybrid->buckets_taken++;
    return page_map_add(&hybrid->view.map, page);
}

/* Moves a leaf from the old table to the new one. `leaf` may be NULL.
 *
 * The leaves of all spans and runs must survive, and half of the new table's buckets are enough for
 * them. A leaf of tagged pages can be learnt again, so it is dropped once it might take one of
 * those buckets. */
COLD static void map_move_in(struct backend *hybrid, uintptr_t page, int8_t *leaf)
{
    if (!leaf || !leaf_has_entries(leaf, PAGE_UNKNOWN))
        return;
    int8_t *to = page_map_search(&hybrid->view.map, page);
    if (!to && (map_has_spare_bucket(hybrid) || leaf_has_entries(leaf, PAGE_TAGGED)))
        to = map_add(hybrid, page);
    leaf_move(to, leaf);
}

/* The pointer is stored first. If the hart crashes between the two stores, a check after
 * kheap_panic then reads a wrong leaf at worst, and never follows a stale pointer. */
INLINE void map_remember_leaf(struct backend *hybrid, uintptr_t page, int8_t *entry)
{
    *(int8_t *volatile *)&hybrid->recent.entries = entry - page % LEAF_PAGES;
    *(volatile uintptr_t *)&hybrid->recent.last_page = page | (LEAF_PAGES - 1);
}

/* Searches for a page's entry, and remembers its leaf for the next search. While leaves are moving,
 * it fetches the leaf from the old table instead, unless the entry shows that it has moved. */
OUTLINE int8_t *map_search_uncached(struct backend *hybrid, uintptr_t page)
{
    int8_t *entry = page_map_search(&hybrid->view.map, page);
    if (likely(hybrid->rebuild.stage != MAP_MOVING)) {
        if (entry)
            map_remember_leaf(hybrid, page, entry);
        return entry;
    }
    if (entry && *entry != PAGE_UNKNOWN)
        return entry;
    uintptr_t leaf = round_down(page, LEAF_PAGES);
    map_move_in(hybrid, leaf, page_map_search(&hybrid->rebuild.other, leaf));
    return entry ? entry : page_map_search(&hybrid->view.map, page);
}

OUTLINE int8_t *map_search(struct backend *hybrid, uintptr_t page)
{
    if ((page | (LEAF_PAGES - 1)) == hybrid->recent.last_page)
        return hybrid->recent.entries + page % LEAF_PAGES;
    return map_search_uncached(hybrid, page);
}

/* Returns the address of a page's entry, or NULL if the page has no leaf. */
INLINE int8_t *map_entry(struct backend *hybrid, uintptr_t page)
{
    size_t index = page - hybrid->view.map.first;
    if (unlikely(index >= hybrid->settled_window))
        return map_search(hybrid, page);
    int8_t *entry = hybrid->view.map.entry + index;
    ASSUME(entry);
    return entry;
}

INLINE ptrdiff_t map_get(struct backend *hybrid, const void *address)
{
    const int8_t *entry = map_entry(hybrid, page_number(address));
    return entry ? *entry : PAGE_UNKNOWN;
}

/* Returns a page's entry, first giving the page a leaf if it has none and a bucket can be spared.
 * Otherwise returns NULL. Memory that has left the heap keeps its buckets, so a table can run out
 * of them though it is large enough, and then it is due to be rebuilt. */
OUTLINE int8_t *map_claim(struct backend *hybrid, uintptr_t page)
{
    int8_t *entry = map_entry(hybrid, page);
    if (entry || hybrid->rebuild.stage == MAP_MOVING)
        return entry;
    if (map_has_spare_bucket(hybrid))
        return map_add(hybrid, page);
    if (hybrid->view.map.buckets && hybrid->rebuild.stage == MAP_SETTLED)
        hybrid->rebuild.stage = MAP_OUTGROWN;
    return NULL;
}

/* Returns whether a page has an entry, after claiming one for it if need be. */
INLINE bool map_reaches(struct backend *hybrid, uintptr_t page)
{
    return likely(page - hybrid->view.map.first < hybrid->settled_window) ||
           map_claim(hybrid, page);
}

/* Writes `value`, `value + step` and so on to the entries from `page` up to `end`. Pages that have
 * no leaf are skipped. */
INLINE void map_fill(struct backend *hybrid, uintptr_t page, uintptr_t end, ptrdiff_t value,
                     ptrdiff_t step)
{
    do {
        int8_t *entry = map_entry(hybrid, page);
        int8_t *stop = entry ? entry + min_size(end - page, LEAF_PAGES - page % LEAF_PAGES) : NULL;
        for (; entry != stop; entry++, value += step)
            shared_store_byte(entry, value);
        page = round_up(page + 1, LEAF_PAGES);
    } while (page < end);
}

/* Enters as PAGE_TAGGED the unknown pages of the block's leaf. A page that lies partly outside the
 * region's memory stays unknown, because the fast path reads a tag wherever a page is tagged. */
COLD HELPER void backend_learn(struct backend *hybrid, struct region *region, const void *block)
{
    const struct region_record *record = regions_record(region);
    uintptr_t leaf = round_down(page_number(block), LEAF_PAGES);
    uintptr_t page = max_size(leaf, page_number(record->base - 1) + 1);
    uintptr_t end =
        min_size(leaf + LEAF_PAGES, ((uintptr_t)regions_top(record) - MAP_PAGE) / MAP_PAGE + 1);
    bool is_whole = page <= page_number(block) && page_number(block) < end;
    int8_t *entry = is_whole ? map_claim(hybrid, leaf) : NULL;
    if (!entry || entry[page_number(block) - leaf] != PAGE_UNKNOWN)
        return;
    for (; page < end; page++)
        if (entry[page - leaf] == PAGE_UNKNOWN)
            shared_store_byte(entry + (page - leaf), PAGE_TAGGED);
}

#endif
