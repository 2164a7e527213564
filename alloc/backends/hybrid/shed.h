/* Shedding the tables, so that they keep no grant from a trim. The map shrinks to the leaves of the
 * spans and runs, and grows again in the memory that stays. This is linear in the heap. */
#ifndef KHEAP_HYBRID_SHED_H
#define KHEAP_HYBRID_SHED_H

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

/* Takes the free blocks beside a table, which may be all the rest of its grant, onto a list. */
COLD static void hide_neighbours(struct backend *hybrid, void *table, struct idle_block **hidden)
{
    struct block *block = block_of(table), *after = block_after(block);
    struct block *sides[] = {block->follows_free ? block_before(block) : NULL,
                             after->state == BLOCK_FREE ? after : NULL};
    for (size_t side = 0; side < 2; side++)
        if (sides[side])
            idle_push(hidden, 0, store_cut_low(&hybrid->store, sides[side], units_of(sides[side])));
}

/* Each stays where it is if there is no room elsewhere. */
COLD static void tables_move_away(struct backend *hybrid, size_t leaves)
{
    struct idle_block *hidden = NULL;
    struct hybrid_tables *tables = hybrid->upkeep.home.entry ? NULL : hybrid->tables, *moved = NULL;
    hide_neighbours(hybrid, page_map_users(&hybrid->view.map), &hidden);
    if (tables) {
        hide_neighbours(hybrid, tables, &hidden);
        moved = hybrid_reserve(hybrid, TABLES_SIZE, GRAIN);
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
        tables_follow(hybrid, &record->region, NULL);
}

#endif
