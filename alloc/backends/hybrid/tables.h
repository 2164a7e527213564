/* Keeping hybrid's tables in step with the heap. The tables are the rings and the page map, and are
 * blocks of the store. They are made once the heap is large enough for them to pay, and only out of
 * the memory that requests have left.
 *
 * When the heap outgrows its page map, the map is rebuilt. A large one cannot be copied within one
 * call's time bound, so the slow path makes one bounded step at a time:
 *
 *   MAP_SETTLED    nothing is due, until the heap grows beyond the map;
 *   MAP_OUTGROWN   one step reserves a new table;
 *   MAP_BLANKING   each step blanks a part of it, and the last puts it in use;
 *   MAP_MOVING     each step moves some leaves from the old table, and the last lets go of that.
 *
 * Meanwhile, memory that the map does not reach holds only tagged blocks. */
#ifndef KHEAP_HYBRID_TABLES_H
#define KHEAP_HYBRID_TABLES_H

#include "map_access.h"

/* A heap of fewer bytes than this gets no tables. */
#define TABLES_FROM ((size_t)32 << 10)

#define BYTES_BLANKED_PER_STEP (1024 * sizeof(size_t))
#define LEAVES_MOVED_PER_STEP ((size_t)32)

/* The window covers the whole heap, holes and all, unless the regions fill less than 1/4 of that
 * range. Then it covers the largest region, and the others are hashed. */
#define SPARSE_EXTENT_SHARE 4

/* A span or a run has entries in at most two leaves: no span is longer than a leaf, and a run has
 * entries only at its ends. */
#define LEAVES_PER_GAP ((size_t)2)

HELPER size_t leaf_number(const char *address)
{
    return page_number(address) / LEAF_PAGES;
}

ALWAYS_INLINE struct leaf_range leaves_of(struct heap_stretch memory)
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

/* Returns how many of the heap's leaves a map with this window may have to hash. */
static size_t leaves_beyond(const struct page_map *map, const struct heap_extent *extent)
{
    if (window_covers(map, extent->all))
        return 0;
    struct leaf_range longest = leaves_of(extent->longest);
    bool is_covered = extent->longest.size && window_covers(map, longest);
    size_t covered = is_covered ? range_pages(longest) / LEAF_PAGES : 0;
    return extent->leaves - min_size(covered, extent->leaves);
}

/* Returns whether a map can cover the whole heap with its hash table at most half full. */
static bool map_suffices(struct backend *hybrid, const struct page_map *map)
{
    return leaves_beyond(map, &hybrid->rebuild.extent) <= map->buckets / 2;
}

/* Returns whether a map has room for the leaves of every span and run, which is the least that it
 * needs to be put in use. Its window must be that of the initial map, as only the gaps outside that
 * window are counted. The map may still be too small for the rest of the heap. */
HELPER bool map_holds_gaps(const struct map_rebuild *rebuild, const struct page_map *map)
{
    return map->first == rebuild->initial.first && map->window == rebuild->initial.window &&
           LEAVES_PER_GAP * rebuild->gaps_outside <= map->buckets / 2;
}

/* Returns the shape of a map for the heap as it is now. A heap that has grown once is likely to
 * grow again, so its window gets a margin of half the heap above. Below, it keeps what margin the
 * old window had, and gets a whole one if the heap has grown down past that. The hash table starts
 * a third full, so it too has room for half as much again. */
COLD static struct page_map map_plan(struct backend *hybrid)
{
    const struct heap_extent *extent = &hybrid->rebuild.extent;
    bool is_sparse = range_pages(extent->all) / SPARSE_EXTENT_SHARE > extent->leaves * LEAF_PAGES;
    struct leaf_range range = is_sparse ? leaves_of(extent->longest) : extent->all;
    size_t margin =
        hybrid->rebuild.has_grown ? round_up(heap_bytes(hybrid) / MAP_PAGE / 2, LEAF_PAGES) : 0;
    /* If the heap now starts below the old window, this wraps around to a huge number. */
    size_t had_below = range.from - hybrid->view.map.first;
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

/* Updates the heap's extent after a region has changed. `region` is its memory now, with a size of
 * 0 if it has gone. The heap touches `more` leaves than before; for fewer, that wraps around. */
COLD static void map_note_region(struct backend *hybrid, struct heap_stretch region, size_t more)
{
    struct heap_extent *extent = &hybrid->rebuild.extent;
    struct leaf_range range = leaves_of(region);
    if (extent->leaves)
        hybrid->rebuild.has_grown = true;
    if (!extent->leaves || range.from < extent->all.from)
        extent->all.from = range.from;
    extent->all.to = max_size(extent->all.to, range.to);
    if (region.size >= extent->longest.size || region.start == extent->longest.start)
        extent->longest = region;
    extent->leaves += more;
    map_note_if_outgrown(hybrid);
}

/* A table is freed when its last user lets go: hybrid itself, a cache's view, or `initial`. */
NEVER_INLINE static void map_drop_user(struct backend *hybrid, const struct page_map *map)
{
    if (map->entry && !--*page_map_users(map))
        backend_unreserve(hybrid, page_map_users(map));
}

HELPER size_t map_block_size(const struct page_map *map)
{
    return sizeof *page_map_users(map) + page_map_bytes(map);
}

/* Starts to build the map that is planned in rebuild->other. `users` is a new block of
 * map_block_size bytes for it. If that is NULL, nothing starts and the result is false. */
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

/* Blanks the next part of the new table, and returns whether all of the table is blank now. */
COLD static bool map_blank_some(struct map_rebuild *rebuild)
{
    size_t left = page_map_bytes(&rebuild->other) - rebuild->done;
    size_t bytes = min_size(left, BYTES_BLANKED_PER_STEP);
    fill_words(rebuild->other.entry + rebuild->done, bytes, SIZE_MAX);
    rebuild->done += bytes;
    return bytes == left;
}

/* Puts the map in rebuild->other in use, and leaves the old one there for its leaves to move. */
COLD static void map_switch(struct backend *hybrid)
{
    struct page_map old = hybrid->view.map;
    hybrid->view.map = hybrid->rebuild.other;
    hybrid->recent.last_page = 0;
    hybrid->rebuild.other = old;
    hybrid->rebuild.done = hybrid->buckets_taken = hybrid->settled_window = 0;
    hybrid->rebuild.stage = MAP_MOVING;
    hybrid->small_limit = SMALL_LIMIT - GRAIN + 1; /* so a size that is rounded up has a ring */
}

/* Ends a rebuild, or abandons it, and lets go of the table that is not in use. */
COLD static void map_settle(struct backend *hybrid)
{
    map_drop_user(hybrid, &hybrid->rebuild.other);
    hybrid->settled_window = hybrid->view.map.window;
    hybrid->rebuild.stage = MAP_SETTLED;
}

/* Moves the next few leaves from the old table. Usually every leaf of that table is visited. But
 * when the heap goes back to its initial map, no cache reads the old table, so it need not end up
 * blank, and only the leaves that the initial map has are visited. */
COLD static void map_move_some(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    bool is_restoring = rebuild->other.entry && hybrid->view.map.entry == rebuild->initial.entry;
    const struct page_map *visited = is_restoring ? &rebuild->initial : &rebuild->other;
    size_t leaves = page_map_leaves(visited);
    for (size_t end = min_size(rebuild->done + LEAVES_MOVED_PER_STEP, leaves);
         rebuild->done < end;) {
        uintptr_t page;
        int8_t *leaf = page_map_leaf(visited, rebuild->done++, &page);
        map_move_in(hybrid, page, is_restoring ? page_map_search(&rebuild->other, page) : leaf);
    }
    if (rebuild->done == leaves)
        map_settle(hybrid);
}

/* Reserves a new page map, and the rings too if there are none yet. If there is no room, it gives
 * up until the heap changes size or a gap cannot open. */
ALWAYS_INLINE void tables_start(struct backend *hybrid)
{
    struct map_rebuild *rebuild = &hybrid->rebuild;
    rebuild->stage = MAP_SETTLED;
    if (!hybrid->tables) {
        hybrid->tables = backend_reserve(hybrid, TABLES_SIZE, GRAIN);
        if (!hybrid->tables)
            return;
        fill_words(hybrid->tables, TABLES_SIZE, 0);
        for (size_t size_class = 0; size_class < SLOT_CLASSES; size_class++)
            hybrid->tables->ring[size_class].front = NO_SPAN;
    }
    rebuild->other = map_plan(hybrid);
    if (!map_start(rebuild, backend_reserve(hybrid, map_block_size(&rebuild->other), GRAIN)))
        return;
    if (!rebuild->has_grown) {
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
    if (rebuild->stage == MAP_MOVING) {
        map_move_some(hybrid);
    } else {
        if (rebuild->stage != MAP_BLANKING)
            return;
        if (!map_blank_some(rebuild))
            return;
        if (map_suffices(hybrid, &rebuild->other) || map_holds_gaps(rebuild, &rebuild->other))
            map_switch(hybrid);
        else /* the heap has outgrown the new table while it was being blanked */
            map_settle(hybrid);
    }
    map_note_if_outgrown(hybrid);
}

/* Returns the bytes that the next page map would take, with the rings if there are none yet.
 * Returns 0 if no map is due. */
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
