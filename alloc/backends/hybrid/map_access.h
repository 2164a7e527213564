/* The page map under the lock. While it is being replaced a leaf may still be in the last table,
 * and then it is moved before it is used.
 *
 * The map is always told of spans and runs, so they open only where it reaches. That a page is
 * tagged it learns later, from the first block that is freed there. */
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

/* Half of the present table's places are enough for the leaves of all spans and runs. Any other
 * leaf can be learnt again, and is dropped if it might take one of those. */
COLD static void map_move_in(struct backend *hybrid, uintptr_t page, int8_t *leaf)
{
    if (!leaf || !leaf_has_entries(leaf, PAGE_UNKNOWN))
        return;
    int8_t *to = page_map_search(&hybrid->view.map, page);
    if (!to && (map_has_spare_bucket(hybrid) || leaf_has_entries(leaf, PAGE_TAGGED)))
        to = map_add(hybrid, page);
    leaf_move(to, leaf);
}

/* A leaf that has an entry has moved already. */
OUTLINE int8_t *map_search_uncached(struct backend *hybrid, uintptr_t page)
{
    int8_t *entry = page_map_search(&hybrid->view.map, page);
    if (likely(hybrid->rebuild.stage != MAP_MOVING)) {
        if (entry)
            hybrid->recent =
                (struct recent_leaf){page | (LEAF_PAGES - 1), entry - page % LEAF_PAGES};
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

/* NULL if the page has no leaf. */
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

/* As map_entry, and gives the page a leaf if a place can be spared. Leaves that have gone back keep
 * their places, so a table that runs out of them is renewed. */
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

INLINE bool map_reaches(struct backend *hybrid, uintptr_t page)
{
    return likely(page - hybrid->view.map.first < hybrid->settled_window) ||
           map_claim(hybrid, page);
}

/* Writes `value`, `value + step` and so on for those of the pages up to `end` that have a leaf. */
INLINE void map_fill(struct backend *hybrid, uintptr_t page, uintptr_t end, ptrdiff_t value,
                     ptrdiff_t step)
{
    do {
        int8_t *entry = map_entry(hybrid, page);
        int8_t *stop = entry ? entry + min_size(end - page, LEAF_PAGES - page % LEAF_PAGES) : NULL;
        for (; entry != stop; entry++, value += step)
            shared_store_byte(entry, value);
    } while ((page = round_up(page + 1, LEAF_PAGES)) < end);
}

/* Enters the pages of the block's leaf that lie wholly in its region's memory. */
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
