/* Keeping hybrid's tables in step with the heap. They are blocks of the store, made once the heap
 * is large enough for them to pay. The page map is made anew when the heap has outgrown it, but
 * only for a block that needs it: a table must not land behind a buffer that is growing in place.
 */
#ifndef KHEAP_HYBRID_TABLES_H
#define KHEAP_HYBRID_TABLES_H

#include "state.h"

#define TABLES_FROM ((size_t)32 << 10)

/* The pages from here on lie in a row that starts at `start`, with the 16 bytes before them. */
INLINE uintptr_t first_page_after(const char *start)
{
    return page_number(start + GRAIN - 1) + 1;
}

/* Enters memory of the store from `from` up to the page `end`. A full map only makes it slower. */
COLD static void map_cover(struct backend *hybrid, struct region *region, const char *from,
                           uintptr_t end)
{
    uintptr_t page = max_size(page_number(from), first_page_after(region->start));
    for (uintptr_t leaf = round_down(page, LEAF_PAGES); leaf < end && page < end;
         leaf += LEAF_PAGES)
        if (!page_map_add_leaf(&hybrid->map, leaf)) {
            hybrid->map_is_short = true;
            end = leaf;
        }
    page_map_set_far(&hybrid->map, page, end, PAGE_TAGGED);
}

COLD static void map_uncover(struct backend *hybrid, const char *from, const char *to)
{
    page_map_set_far(&hybrid->map, page_number(from), page_number(to - 1) + 1, PAGE_UNKNOWN);
}

/* The heap has gained memory, from `from` on in this region. */
COLD static void tables_follow(struct backend *hybrid, struct region *region, const char *from)
{
    size_t total = heap_bytes(hybrid);
    if (!hybrid->shortcuts_open || total < TABLES_FROM)
        return;
    hybrid->map_is_short |= total / 2 >= hybrid->mapped_bytes;
    if (hybrid->tables)
        map_cover(hybrid, region, from, page_number(region->end));
    hybrid->renewal_is_due = hybrid->map_is_short;
}

static void map_let_go(struct backend *hybrid, struct page_map *map)
{
    if (map->places && !--page_table_of(map)->viewers)
        hybrid_unreserve(hybrid, page_table_of(map));
    *map = (struct page_map){0};
}

/* Whether a leaf has any page of a span or a run. The other two entries differ in one bit. */
static bool map_leaf_has_gaps(const struct page_map *map, size_t place)
{
    const heap_word_t *word = (const void *)(map->entry + place * LEAF_PAGES);
    for (const heap_word_t *end = word + LEAF_PAGES / sizeof *word; word != end; word++)
        if (~(*word | SIZE_MAX / 255 * (PAGE_TAGGED ^ PAGE_UNKNOWN)))
            return true;
    return false;
}

/* False if the new map has no place for one of the leaves that matter. */
COLD static bool map_copy_gaps(struct page_map *to, const struct page_map *from)
{
    uintptr_t page;
    for (size_t place = 0; place < from->places; place++) {
        if (!page_map_leaf_at(from, place, &page) || !map_leaf_has_gaps(from, place))
            continue;
        if (!page_map_add_leaf(to, page))
            return false;
        __builtin_memcpy(page_map_entry(to, page), from->entry + place * LEAF_PAGES, LEAF_PAGES);
    }
    return true;
}

/* Replaces the map by one of at least so many places. With a `main` region it covers the heap, that
 * region first; without, only the spans and runs. False if there is no room. */
COLD static bool map_replace(struct backend *hybrid, size_t places, uintptr_t first,
                             struct region *main)
{
    struct page_map old = hybrid->map;
    for (places = (size_t)1 << order_of(places + 1); true; places *= 2) {
        struct page_table *table = hybrid_reserve(hybrid, page_table_bytes(places), GRAIN);
        if (!table)
            return false;
        hybrid->map = page_map_over(table, places, first);
        if (main) {
            map_cover(hybrid, main, main->start, page_number(main->end));
            FOR_EACH_REGION (record, regions_of(hybrid))
                if (&record->region != main)
                    map_cover(hybrid, &record->region, record->region.start,
                              page_number(record->region.end));
        }
        if (map_copy_gaps(&hybrid->map, &old))
            break;
        hybrid_unreserve(hybrid, table);
        hybrid->map = old;
    }
    if (old.places && page_table_of(&old)->viewers > 1)
        page_map_blank(&old);
    map_let_go(hybrid, &old);
    return true;
}

INLINE size_t leaves_between(const char *from, const char *to)
{
    return page_number(to - 1) / LEAF_PAGES - page_number(from) / LEAF_PAGES + 1;
}

/* Memory that is close together is all indexed directly. Otherwise the longest region is, and the
 * table is at most half full. */
COLD static bool map_renew(struct backend *hybrid)
{
    struct region *lowest = NULL, *highest = NULL, *longest = NULL;
    size_t leaves = 0;
    FOR_EACH_REGION (record, regions_of(hybrid)) {
        highest = &record->region;
        lowest = lowest ? lowest : highest;
        if (!longest || highest->end - highest->start > longest->end - longest->start)
            longest = highest;
        leaves += leaves_between(highest->start, highest->end);
    }
    if (!lowest)
        return false;
    size_t spread = leaves_between(lowest->start, highest->end);
    struct region *main = spread <= 2 * leaves ? lowest : longest;
    return map_replace(hybrid, min_size(spread, 2 * leaves) - 1 + (spread == 1),
                       page_number(main->start), main);
}

/* Makes what is missing, if there is room. */
COLD static void tables_renew(struct backend *hybrid)
{
    struct hybrid_tables *tables = hybrid->tables;
    hybrid->renewal_is_due = false;
    if (!tables && !(tables = hybrid_reserve(hybrid, sizeof *tables, GRAIN)))
        return;
    if (!map_renew(hybrid)) {
        if (!hybrid->tables)
            hybrid_unreserve(hybrid, tables);
        return;
    }
    if (!hybrid->tables) {
        __builtin_memset(tables, 0, sizeof *tables);
        for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++)
            tables->ring[size_class].front = NO_SPAN;
    }
    hybrid->tables = tables;
    hybrid->small_limit = SMALL_MAX + 1;
    hybrid->mapped_bytes = heap_bytes(hybrid);
    hybrid->map_is_short = false;
}

/* What tables_renew may take. */
INLINE size_t tables_renewal_bytes(struct backend *hybrid)
{
    size_t leaves = heap_bytes(hybrid) / MAP_PAGE / LEAF_PAGES + 2;
    return page_table_bytes(max_size(2 * leaves, 2 * hybrid->map.places)) +
           (hybrid->tables ? 0 : sizeof(struct hybrid_tables));
}

COLD static void backend_open_shortcuts(struct backend *hybrid)
{
    hybrid->key = 0xb5ad4eceda1ce2a9u ^ scatter((uintptr_t)hybrid) >> 8;
    hybrid->shortcuts_open = true;
    if (heap_bytes(hybrid) >= TABLES_FROM && (hybrid->map_is_short || !hybrid->tables))
        tables_renew(hybrid);
}

/* Nothing is idle. What stays is a map of just the spans and runs, if there are any. */
COLD static void backend_shed_tables(struct backend *hybrid)
{
    size_t leaves = 0;
    for (size_t place = 0; place < hybrid->map.places; place++)
        leaves += map_leaf_has_gaps(&hybrid->map, place);
    hybrid->map_is_short = hybrid->renewal_is_due = false;
    hybrid->mapped_bytes = 0;
    if (leaves) {
        map_replace(hybrid, 2 * leaves, hybrid->map.first, NULL);
        hybrid->map_is_short = true;
    } else if (hybrid->tables) {
        page_map_blank(&hybrid->map);
        map_let_go(hybrid, &hybrid->map);
        hybrid_unreserve(hybrid, hybrid->tables);
        hybrid->tables = NULL;
        hybrid->small_limit = hybrid->recent_blocks = hybrid->recent_units = 0;
    }
}

#endif
