/* hybrid's dealings with whole regions: the store's, with the page map kept in step. */
#ifndef KHEAP_HYBRID_REGIONS_H
#define KHEAP_HYBRID_REGIONS_H

#include "tables.h"

#define BACKEND_EXTENDS 1
#define BACKEND_SHRINKS 1
#define BACKEND_RESHAPES 1

/* What to grow by for a block of up to a page: a part of the heap, within these limits. */
#define ADJOINING_SHARE 128
#define ADJOINING_MOST ((size_t)64 << 10)
#define SCATTERED_SHARE 32
#define SCATTERED_LEAST ((size_t)16 << 10)

COLD static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    return store_need(size, align);
}

/* A heap that grew by single pages would pay for the hook at every turn, and never have room for a
 * span or a table. Each grant that adjoins nothing also wastes its two ends. */
COLD HELPER size_t backend_preferred_growth(struct backend *hybrid, size_t size, size_t align,
                                            bool adjoining, bool is_short)
{
    size_t tables = backend_has_tables_for(size, align) ? tables_bytes_due(hybrid) : 0;
    size_t total = heap_bytes(hybrid);
    if (hybrid->rebuild.stage == MAP_CLOSED)
        return size;
    if (size > PAGE)
        return size + tables;
    if (adjoining)
        size +=
            min_size(total / ADJOINING_SHARE, ADJOINING_MOST) + (size < SMALL_LIMIT ? 4 * size : 0);
    else /* less room for the region's records */
        size = max_size(total / SCATTERED_SHARE, SCATTERED_LEAST) - MAP_PAGE;
    return (is_short ? min_size(size, SCATTERED_LEAST - MAP_PAGE) : size) + tables;
}

HELPER struct stretch memory_of(const struct region *region, const char *end)
{
    return (struct stretch){region->start, (size_t)(end - region->start)};
}

/* How many leaves after that of `low` the leaf of `high` is. */
HELPER size_t leaf_steps(const char *low, const char *high)
{
    return leaf_number(high) - leaf_number(low);
}

COLD static void backend_add(struct backend *hybrid, struct region *region)
{
    hybrid->view.key = idle_choose_key(hybrid, region);
    store_add(&hybrid->store, region);
    map_note_region(hybrid, memory_of(region, region->end),
                    leaf_steps(region->start, region->end - 1) + 1);
}

COLD static void backend_extend(struct backend *hybrid, struct region *region, char *old_end)
{
    store_extend(&hybrid->store, region, old_end);
    map_note_region(hybrid, memory_of(region, region->end),
                    leaf_steps(old_end - 1, region->end - 1));
}

COLD static bool backend_shrink(struct backend *hybrid, struct region *region, char *end)
{
    bool goes = end == region->start;
    if (goes && block_after(first_block(region)) != fence_at(region->end))
        return false; /* the last row may not be the first */
    if (!store_shrink(&hybrid->store, region, end))
        return false;
    map_note_region(hybrid, memory_of(region, end),
                    -(leaf_steps(end - !goes, region->end - 1) + goes));
    return true;
}

/* A map is renewed when it is this many times as long as it need be. */
#define MAP_EXCESS 4

COLD HELPER void backend_forget(struct backend *hybrid, const char *start, size_t size)
{
    uintptr_t page = page_number(start), end = page_number(start + (size - 1)) + 1;
    for (uintptr_t next; page < end; page = next) {
        next = min_size(round_up(page + 1, LEAF_PAGES), end);
        if (next - page < LEAF_PAGES)
            map_fill(hybrid, page, next, PAGE_UNKNOWN, 0);
        else if (map_entry(hybrid, page))
            leaf_move(NULL, map_entry(hybrid, page));
    }

    struct map_rebuild *rebuild = &hybrid->rebuild;
    const struct region_record *lowest = regions_from(regions_of(hybrid), NULL);
    const struct region_record *highest = regions_down_from(regions_of(hybrid), UINTPTR_MAX);
    struct leaf_range *all = &rebuild->extent.all;
    all->from = max_size(all->from, leaf_number(lowest->base) * LEAF_PAGES);
    all->to = min_size(all->to, leaves_of((struct stretch){highest->base, highest->size}).to);
    struct page_map plan = map_plan(hybrid);
    bool is_excessive =
        hybrid->view.map.entry != rebuild->initial.entry &&
        page_map_bytes(&hybrid->view.map) > MAP_EXCESS * page_map_bytes(&plan) + PAGE;
    if (rebuild->stage == MAP_OUTGROWN) /* that may no longer be so */
        rebuild->stage = MAP_SETTLED;
    if (rebuild->stage == MAP_SETTLED && is_excessive)
        tables_start(hybrid);
    map_note_if_outgrown(hybrid);
}

COLD static size_t backend_lack(struct backend *hybrid, struct region *region, void *block,
                                size_t size, size_t align)
{
    bool is_tagged = block && !is_gap_entry(map_get(hybrid, block));
    return store_lack(&hybrid->store, region, is_tagged ? block : NULL, size, align);
}

COLD static void backend_join(struct backend *hybrid, char *from, char *to)
{
    store_close_gap(&hybrid->store, from, true, to, true);
    struct region *region = region_of(hybrid, from);
    map_note_region(hybrid, memory_of(region, region->end), leaf_steps(from - 1, to) - 1);
}

COLD static void backend_visit_free(struct backend *hybrid, size_t least, struct walk *walk)
{
    store_visit_free(&hybrid->store, least, walk);
}

COLD static void backend_split(struct backend *hybrid, char *stretch, char *from, char *to)
{
    struct region *lower = region_of(hybrid, stretch), *upper = region_of(hybrid, to);
    store_open_gap(&hybrid->store, block_of(stretch), from, to);
    map_note_region(hybrid, memory_of(lower, from), 1 - leaf_steps(from - 1, to));
    map_note_region(hybrid, memory_of(upper, upper->end), 0);
}

#endif
