/* Keeping hybrid's tables in step with the heap. They are blocks of the store, made once the heap
 * is large enough for them to pay, and only out of what the requests have left.
 *
 * A page map that the heap has outgrown is replaced in steps of a bounded length: a new table is
 * reserved, blanked, and put in use, and then the leaves of the last one move in. Meanwhile memory
 * beyond the map's reach holds only tagged blocks. */
#ifndef KHEAP_HYBRID_TABLES_H
#define KHEAP_HYBRID_TABLES_H

#include "map_access.h"

#define TABLES_FROM ((size_t)32 << 10)

#define BYTES_BLANKED_PER_STEP (1024 * sizeof(size_t))
#define LEAVES_MOVED_PER_STEP ((size_t)32)

/* The window is for the whole heap unless that fills less than this part of its extent. */
#define SPARSE 4

/* No span is longer than a leaf, and a run has entries only at its ends. */
#define LEAVES_PER_GAP ((size_t)2)

HELPER size_t leaf_number(const char *address)
{
    return page_number(address) / LEAF_PAGES;
}

ALWAYS_INLINE struct leaf_range leaves_of(struct stretch memory)
{
    return (struct leaf_range){leaf_number(memory.start) * LEAF_PAGES,
                               (leaf_number(memory.start + memory.size - 1) + 1) * LEAF_PAGES};
}

HELPER size_t range_pages(struct leaf_range range)
{
    return range.to - range.from;
}

HELPER bool window_covers(const struct page_map *map, struct leaf_range range)
{
    return range.from >= map->first && range.to <= map->first + map->window;
}

/* The leaves of the heap that a map with this window has to hash. */
static size_t leaves_beyond(const struct page_map *map, const struct heap_extent *extent)
{
    if (window_covers(map, extent->all))
        return 0;
    struct leaf_range longest = leaves_of(extent->longest);
    bool is_covered = extent->longest.size && window_covers(map, longest);
    size_t covered = is_covered ? range_pages(longest) / LEAF_PAGES : 0;
    return extent->leaves - min_size(covered, extent->leaves);
}

static bool map_suffices(struct backend *hybrid, const struct page_map *map)
{
    return leaves_beyond(map, &hybrid->rebuild.extent) <= map->buckets / 2;
}

/* Whether a map that may not suffice has at least a leaf for every span and run. */
HELPER bool map_holds_gaps(const struct map_rebuild *rebuild, const struct page_map *map)
{
    return map->first == rebuild->initial.first && map->window == rebuild->initial.window &&
           LEAVES_PER_GAP * rebuild->gaps_outside <= map->buckets / 2;
}

/* The shape of a map for the heap, with room for that to grow by half once it has grown at all:
 * upwards, and downwards if it has done so. */
COLD static struct page_map map_plan(struct backend *hybrid)
{
    const struct heap_extent *extent = &hybrid->rebuild.extent;
    bool is_sparse = range_pages(extent->all) / SPARSE > extent->leaves * LEAF_PAGES;
    struct leaf_range range = is_sparse ? leaves_of(extent->longest) : extent->all;
    size_t margin =
        hybrid->rebuild.has_grown ? round_up(heap_bytes(hybrid) / MAP_PAGE / 2, LEAF_PAGES) : 0;
    size_t had_below = range.from - hybrid->view.map.first; /* wraps around if it has been passed */
    struct page_map map = {.first = range.from - min_size(min_size(margin, had_below), range.from)};
    map.window = range.to + margin - map.first;
    map.buckets = 3 * leaves_beyond(&map, extent);
    return map;
}

HELPER bool map_lags_heap(struct backend *hybrid)
{
    return hybrid->rebuild.stage == MAP_SETTLED && heap_bytes(hybrid) >= TABLES_FROM &&
           !map_suffices(hybrid, &hybrid->view.map);
}

COLD static void map_note_if_outgrown(struct backend *hybrid)
{
    if (map_lags_heap(hybrid))
        hybrid->rebuild.stage = MAP_OUTGROWN;
}

/* A region is now this memory, or has gone if that has no size. The heap has so many `more` leaves,
 * which wraps around for fewer. */
COLD static void map_note_region(struct backend *hybrid, struct stretch region, size_t more)
{
    struct heap_extent *extent = &hybrid->rebuild.extent;
    struct leaf_range range = leaves_of(region);
    hybrid->rebuild.has_grown |= extent->leaves != 0;
    if (!extent->leaves || range.from < extent->all.from)
        extent->all.from = range.from;
    extent->all.to = max_size(extent->all.to, range.to);
    if (region.size >= extent->longest.size || region.start == extent->longest.start)
        extent->longest = region;
    extent->leaves += more;
    map_note_if_outgrown(hybrid);
}

NEVER_INLINE static void map_drop_user(struct backend *hybrid, const struct page_map *map)
{
    if (map->entry && !--*page_map_users(map))
        backend_unreserve(hybrid, page_map_users(map));
}

HELPER size_t map_block_size(const struct page_map *map)
{
    return sizeof *page_map_users(map) + page_map_bytes(map);
}

/* Starts to replace the map by the other one, in its map_block_size at `users`. False for NULL. */
COLD static bool map_start(struct map_rebuild *rebuild, size_t *users)
{
    if (!users)
        return false;
    *users = 1;
    rebuild->other.entry = (int8_t *)(users + 1);
    rebuild->done = 0;
    rebuild->stage = MAP_BLANKING;
    return true;
}

/* Returns whether all of it is blank. */
COLD static bool map_blank_some(struct map_rebuild *rebuild)
{
    size_t left = page_map_bytes(&rebuild->other) - rebuild->done;
    size_t bytes = min_size(left, BYTES_BLANKED_PER_STEP);
    fill_words(rebuild->other.entry + rebuild->done, bytes, SIZE_MAX);
    rebuild->done += bytes;
    return bytes == left;
}

/* Puts the other table, which is blank, in use. */
COLD static void map_switch(struct backend *hybrid)
{
    struct page_map last = hybrid->view.map;
    hybrid->view.map = hybrid->rebuild.other;
    hybrid->recent.last_page = 0;
    hybrid->rebuild.other = last;
    hybrid->rebuild.done = hybrid->buckets_taken = hybrid->settled_window = 0;
    hybrid->rebuild.stage = MAP_MOVING;
    hybrid->small_limit = SMALL_LIMIT - GRAIN + 1;
}

COLD static void map_settle(struct backend *hybrid)
{
    map_drop_user(hybrid, &hybrid->rebuild.other);
    hybrid->settled_window = hybrid->view.map.window;
    hybrid->rebuild.stage = MAP_SETTLED;
}

/* On the way home nobody else reads the last table, so only the leaves that home has are visited.
 */
COLD static void map_move_some(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    bool goes_home = rebuild->other.entry && hybrid->view.map.entry == rebuild->initial.entry;
    const struct page_map *visited = goes_home ? &rebuild->initial : &rebuild->other;
    size_t leaves = page_map_leaves(visited);
    for (size_t end = min_size(rebuild->done + LEAVES_MOVED_PER_STEP, leaves);
         rebuild->done < end;) {
        uintptr_t page;
        int8_t *leaf = page_map_leaf(visited, rebuild->done++, &page);
        map_move_in(hybrid, page, goes_home ? page_map_search(&rebuild->other, page) : leaf);
    }
    if (rebuild->done == leaves)
        map_settle(hybrid);
}

/* Without room it gives up, until the heap grows or a span cannot open. */
ALWAYS_INLINE void tables_start(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    rebuild->stage = MAP_SETTLED;
    if (!hybrid->tables) {
        if (!(hybrid->tables = backend_reserve(hybrid, TABLES_SIZE, GRAIN)))
            return;
        fill_words(hybrid->tables, TABLES_SIZE, 0);
        for (size_t size_class = 0; size_class < SLOT_CLASSES; size_class++)
            hybrid->tables->ring[size_class].front = NO_SPAN;
    }
    rebuild->other = map_plan(hybrid);
    if (map_start(rebuild, backend_reserve(hybrid, map_block_size(&rebuild->other), GRAIN)) &&
        !rebuild->has_grown) {
        rebuild->initial = rebuild->other;
        ++*page_map_users(&rebuild->initial);
    }
}

INLINE bool backend_has_tables_for(size_t size, size_t align)
{
    return size <= 2 * PAGE || align > GRAIN;
}

INLINE bool backend_needs_rebuild(struct backend *hybrid)
{
    return hybrid->rebuild.stage > MAP_SETTLED;
}

COLD HELPER void backend_rebuild_step(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    if (rebuild->stage == MAP_OUTGROWN) {
        tables_start(hybrid);
        return;
    }
    if (rebuild->stage == MAP_MOVING)
        map_move_some(hybrid);
    else if (rebuild->stage != MAP_BLANKING || !map_blank_some(rebuild))
        return;
    else if (map_suffices(hybrid, &rebuild->other) || map_holds_gaps(rebuild, &rebuild->other))
        map_switch(hybrid);
    else /* the heap has outgrown this one too */
        map_settle(hybrid);
    map_note_if_outgrown(hybrid);
}

/* What the next page map would take, and the tables if they are missing; 0 if neither is due. */
COLD static size_t tables_bytes_due(struct backend *hybrid)
{
    if (hybrid->rebuild.stage != MAP_OUTGROWN && !map_lags_heap(hybrid))
        return 0;
    struct page_map map = map_plan(hybrid);
    return page_map_bytes(&map) + (hybrid->tables ? 0 : TABLES_SIZE);
}

COLD HELPER void backend_open(struct backend *hybrid)
{
    if (hybrid->rebuild.stage == MAP_CLOSED)
        hybrid->rebuild.stage = MAP_SETTLED;
    map_note_if_outgrown(hybrid);
}

#endif
