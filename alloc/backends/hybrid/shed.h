/* Shedding the tables, so that they keep no grant from a trim. The map shrinks to the leaves of the
 * spans and runs, and grows again in the memory that stays. This is linear in the heap. */
#ifndef KHEAP_HYBRID_SHED_H
#define KHEAP_HYBRID_SHED_H

#include "../../regions/seams.h"
#include "tables.h"

/* Blanks the other leaves. Tells whether these all lie in the window of the first map. */
COLD static size_t map_count_gap_leaves(struct backend *hybrid, bool *at_home)
{
    size_t count = 0;
    *at_home = hybrid->upkeep.home.entry;
    for (size_t nth = 0; nth < page_map_leaves(&hybrid->view.map); nth++) {
        uintptr_t page;
        int8_t *leaf = page_map_leaf(&hybrid->view.map, nth, &page);
        if (leaf_has_entries(leaf, PAGE_TAGGED)) {
            *at_home &= page - hybrid->upkeep.home.first < hybrid->upkeep.home.window;
            count++;
        } else {
            leaf_move(NULL, leaf);
        }
    }
    return count;
}

/* What a trim needs on each side of a grant that is to go, besides the seams. */
#define RECORDS_ROOM ((size_t)256)

/* Takes a free block onto a list, as far as it lies between two addresses. */
COLD static void hide_within(struct backend *hybrid, struct block *block, uintptr_t from,
                             uintptr_t to, struct idle_block **hidden)
{
    uintptr_t start = (uintptr_t)block;
    size_t lead = from > start + MIN_UNITS * GRAIN ? (from - start) / GRAIN : 0;
    size_t units = min_size(units_of(block), (to - start) / GRAIN) - lead;
    idle_push(hidden, 0, as_reserved(hybrid, store_cut(&hybrid->store, block, lead, units)));
}

/* Hides what is free beside a table in its own grants, so that it cannot move there. */
COLD static void hide_neighbours(struct backend *hybrid, char *table, struct idle_block **hidden)
{
    struct block *block = block_of(table), *after = block_after(block);
    if (KHEAP_HARDEN && !is_reserved_tag(hybrid->view.key, block))
        return; /* giving it back will report that */
    const struct region_record *record = regions_record(region_of(hybrid, table));
    size_t first = (size_t)(table - record->base), last = (size_t)((char *)after - record->base);
    if (last < record->kept)
        return;
    if (first > record->kept)
        first = seams_at_or_below(record, seams_of(record), first);
    last = seams_above(record, seams_of(record), last);
    size_t below = min_size(RECORDS_ROOM + seams_bytes(record->size - record->kept), first);
    uintptr_t from = (uintptr_t)record->base + first - below;
    uintptr_t to = (uintptr_t)record->base + min_size(last + RECORDS_ROOM, record->size - 1);
    if (store_may_merge_before(&hybrid->store, store_current(&hybrid->store), block))
        hide_within(hybrid, block_before(block), from, to, hidden);
    if (store_may_merge(&hybrid->store, store_current(&hybrid->store), after))
        hide_within(hybrid, after, from, to, hidden);
}

/* Each stays where it is if there is no room elsewhere. */
COLD static void tables_move_away(struct backend *hybrid, size_t leaves)
{
    struct idle_block *hidden = NULL;
    struct hybrid_tables *tables = hybrid->upkeep.home.entry ? NULL : hybrid->tables, *moved = NULL;
    hide_neighbours(hybrid, (char *)page_map_users(&hybrid->view.map), &hidden);
    if (tables) {
        hide_neighbours(hybrid, (char *)tables, &hidden);
        moved = backend_reserve(hybrid, TABLES_SIZE, GRAIN);
    }
    if (map_start(hybrid, (struct page_map){.places = 2 * leaves})) {
        while (!map_blank_some(&hybrid->upkeep))
            continue;
        map_switch(hybrid);
        map_move_some(hybrid, SIZE_MAX);
    }
    if (moved) {
        hybrid->tables = __builtin_memcpy(moved, tables, TABLES_SIZE);
        backend_unreserve(hybrid, tables);
    }
    for (struct idle_block *next; hidden; hidden = next) {
        next = hidden->next;
        backend_unreserve(hybrid, hidden);
    }
}

/* Goes back to the first map, or to none. */
COLD static void tables_go_home(struct backend *hybrid)
{
    struct map_upkeep *upkeep = &hybrid->upkeep;
    upkeep->other = upkeep->home;
    map_switch(hybrid);
    map_move_some(hybrid, SIZE_MAX);
    if (upkeep->home.entry) {
        ++*page_map_users(&upkeep->home);
        return;
    }
    backend_unreserve(hybrid, hybrid->tables);
    hybrid->tables = NULL;
    hybrid->small_limit = 0;
}

/* Nothing is idle. A map that another CPU's cache still uses has to stay. */
COLD HELPER void backend_shed_tables(struct backend *hybrid)
{
    struct map_upkeep *upkeep = &hybrid->upkeep;
    while (upkeep->stage > MAP_OUTGROWN)
        backend_upkeep(hybrid);
    const struct page_map *map = &hybrid->view.map;
    if (!hybrid->tables ||
        (map->entry && (map->entry == upkeep->home.entry || *page_map_users(map) > 1)))
        return;
    bool at_home;
    size_t leaves = map_count_gap_leaves(hybrid, &at_home);
    if (at_home || !leaves)
        tables_go_home(hybrid);
    else
        tables_move_away(hybrid, leaves);
}

/* After a trim. */
COLD HELPER void backend_review_regions(struct backend *hybrid)
{
    struct map_upkeep *upkeep = &hybrid->upkeep;
    upkeep->extent = (struct heap_extent){0};
    if (upkeep->stage == MAP_OUTGROWN)
        upkeep->stage = MAP_SETTLED;
    FOR_EACH_REGION (record, regions_of(hybrid))
        if (record->region.start != record->region.end)
            tables_follow(hybrid, &record->region, NULL);
}

#endif
