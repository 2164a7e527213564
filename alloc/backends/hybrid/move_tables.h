/* Getting hybrid's tables out of the way. A table that was made as the heap grew may be all that
 * keeps a grant from going back, or may split the free memory that a large block needs. There are
 * two remedies:
 *
 *   drop   if no span or run depends on the table, go back to the initial map, or to no tables;
 *   move   otherwise, rebuild the table outside the grants that it lies in.
 *
 * If the heap still needs a larger map after a drop, tables.h builds one in the memory that stays.
 * A map that a CPU's cache is still using can be neither dropped nor moved. */
#ifndef KHEAP_HYBRID_MOVE_TABLES_H
#define KHEAP_HYBRID_MOVE_TABLES_H

#include "../../regions/boundaries.h"
#include "tables.h"

HELPER bool map_is_shared(const struct page_map *map)
{
    return map->entry && *page_map_users(map) > 1;
}

/* Goes back to the initial map, or to no tables at all if there is no initial map. */
COLD static void tables_restore_initial(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    rebuild->other = rebuild->initial;
    map_switch(hybrid);
    if (rebuild->initial.entry) {
        ++*page_map_users(&rebuild->initial);
        return;
    }
    backend_unreserve(hybrid, hybrid->tables);
    hybrid->tables = NULL;
    hybrid->small_limit = 0;
}

COLD HELPER bool backend_drop_tables(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    const struct page_map *map = &hybrid->view.map;
    if (rebuild->gaps_outside)
        return false;
    if (rebuild->stage == MAP_BLANKING) {
        map_settle(hybrid);
    } else if (rebuild->stage != MAP_MOVING) {
        /* The initial map always counts as shared, as rebuild->initial is one of its users. */
        if (!hybrid->tables || map_is_shared(map))
            return false;
        tables_restore_initial(hybrid);
    }
    if (rebuild->stage == MAP_MOVING)
        map_move_some(hybrid);
    map_note_if_outgrown(hybrid);
    return true;
}

INLINE bool backend_is_rebuilding(struct backend *hybrid)
{
    return hybrid->rebuild.stage > MAP_OUTGROWN;
}

/* Returns the smaller of the usual plan and a map that only just holds the spans and runs. The
 * usual plan still counts the grants that are about to go back. */
COLD static struct page_map map_plan_least(struct backend *hybrid)
{
    struct page_map usual = map_plan(hybrid), least = hybrid->rebuild.initial;
    least.buckets = 2 * LEAVES_PER_GAP * hybrid->rebuild.gaps_outside;
    return page_map_bytes(&least) < page_map_bytes(&usual) ? least : usual;
}

/* The rings are copied at once. The map is only started, and the usual steps rebuild it. */
COLD HELPER void backend_move_tables(struct backend *hybrid)
{
    const struct page_map *map = &hybrid->view.map;
    if (!map->entry || map_is_shared(map) || backend_is_rebuilding(hybrid))
        return;
    struct hybrid_tables *tables = hybrid->tables;
    /* These are the grants that the map and the rings keep from going back. Either may be empty. */
    const struct heap_stretch pinned[] = {
        boundaries_around(regions_of(hybrid), (char *)map->entry, page_map_bytes(map)),
        boundaries_around(regions_of(hybrid), (char *)tables, TABLES_SIZE)};
    struct hybrid_tables *moved =
        pinned[1].size ? backend_reserve_outside(hybrid, TABLES_SIZE, pinned) : NULL;
    if (moved) {
        hybrid->tables = __builtin_memcpy(moved, tables, TABLES_SIZE);
        backend_unreserve(hybrid, tables);
    }
    struct map_rebuild *rebuild = &hybrid->rebuild;
    rebuild->other = map_plan_least(hybrid);
    if (pinned[0].size)
        map_start(rebuild,
                  backend_reserve_outside(hybrid, map_block_size(&rebuild->other), pinned));
}

#endif
