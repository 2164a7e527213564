/* hybrid's dealings with whole regions: how much it asks the heap to grow by, and what it does when
 * a region comes, goes or changes size. The store does the work on the blocks, and each function
 * here then tells the page map how many leaves the heap has gained or lost. */
#ifndef KHEAP_HYBRID_REGIONS_H
#define KHEAP_HYBRID_REGIONS_H

#include "tables.h"

#define BACKEND_EXTENDS 1
#define BACKEND_SHRINKS 1
#define BACKEND_RESHAPES 1

/* How hybrid tunes its growth.
 *
 * A heap that grew by single pages would pay for the `grow` hook at every turn, and would never
 * have room for a span or a table. So for a block of up to a page, hybrid asks for more than it
 * needs. The surplus is a share of the heap, so that a large heap calls the hook seldom and a small
 * one stays small. If the hook refuses, the heap asks again for just what the block needs.
 *
 *   grants adjoin   hybrid adds 1/128 of the heap, and at most 64 KiB. For a block under 1 KiB it
 *                   also adds room for four more of that size.
 *   they do not     hybrid asks for 1/32 of the heap, and at least 16 KiB. Each such grant is a
 *                   region of its own and wastes its two ends, so fewer and larger ones pay.
 *
 * If only whole grants can go back, one surviving block keeps all of its grant, so the request
 * stops at 16 KiB. Tables that are due are added on top, if they would help with this request.
 *
 * For example, a heap of 4 MiB that needs a block of 2 KiB asks for room for 34 KiB if its grants
 * adjoin, and otherwise for 128 KiB, or for 16 KiB if only whole grants can go back. The rounding
 * up of large requests is the store's: see backend_round_up in store/sweep.h. */
#define ADJOINING_SHARE 128
#define ADJOINING_MOST ((size_t)64 << 10)
#define SCATTERED_SHARE 32
#define SCATTERED_LEAST ((size_t)16 << 10)

/* The result is the size of a block, to which the caller adds what a new region needs for its
 * records. A grant that is meant to have a round size leaves one map page for those. */
COLD HELPER size_t backend_preferred_growth(struct backend *hybrid, size_t size, size_t align,
                                            bool adjoining, bool survivors_keep_grants)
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
    else
        size = max_size(total / SCATTERED_SHARE, SCATTERED_LEAST) - MAP_PAGE;
    if (survivors_keep_grants)
        size = min_size(size, SCATTERED_LEAST - MAP_PAGE);
    return size + tables;
}

COLD static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    return store_need(size, align);
}

HELPER struct heap_stretch memory_of(const struct region *region, const char *end)
{
    return (struct heap_stretch){region->start, (size_t)(end - region->start)};
}

/* Returns how many boundaries between leaves of the page map lie from `low` to `high`. */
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
    bool is_whole = end == region->start;
    /* The store looks only at the region's last row, and there may be gaps and rows before that. */
    if (is_whole && block_after(first_block(region)) != fence_at(region->end))
        return false;
    if (!store_shrink(&hybrid->store, region, end))
        return false;
    size_t lost_leaves =
        is_whole ? leaf_steps(end, region->end - 1) + 1 : leaf_steps(end - 1, region->end - 1);
    map_note_region(hybrid, memory_of(region, end), -lost_leaves);
    return true;
}

/* After memory has left the heap, a page map that has become too large is rebuilt. It is too large
 * if it takes more than a page plus 4 times the bytes of a new one. The initial map never is. */
#define MAP_EXCESS 4

/* Sets the entries of memory that has left the heap to PAGE_UNKNOWN, so that a stale pointer cannot
 * make the fast path read that memory. */
INLINE void map_blank_memory(struct backend *hybrid, const char *start, size_t size)
{
    uintptr_t page = page_number(start), end = page_number(start + (size - 1)) + 1;
    for (uintptr_t next; page < end; page = next) {
        next = min_size(round_up(page + 1, LEAF_PAGES), end);
        if (next - page < LEAF_PAGES)
            map_fill(hybrid, page, next, PAGE_UNKNOWN, 0);
        else if (map_entry(hybrid, page))
            leaf_move(NULL, map_entry(hybrid, page));
    }
}

/* Blanks the memory's entries, narrows the heap's extent, and reviews the map's size. */
COLD HELPER void backend_forget(struct backend *hybrid, const char *start, size_t size)
{
    map_blank_memory(hybrid, start, size);

    struct map_rebuild *rebuild = &hybrid->rebuild;
    const struct region_record *lowest = regions_from(regions_of(hybrid), NULL);
    const struct region_record *highest = regions_down_from(regions_of(hybrid), UINTPTR_MAX);
    struct leaf_range *all = &rebuild->extent.all;
    all->from = max_size(all->from, leaf_number(lowest->base) * LEAF_PAGES);
    all->to = min_size(all->to, leaves_of((struct heap_stretch){highest->base, highest->size}).to);
    struct page_map plan = map_plan(hybrid);
    bool is_excessive =
        hybrid->view.map.entry != rebuild->initial.entry &&
        page_map_bytes(&hybrid->view.map) > MAP_EXCESS * page_map_bytes(&plan) + PAGE;
    if (rebuild->stage == MAP_OUTGROWN) /* the last line decides that afresh */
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
