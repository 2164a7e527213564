/* Walking hybrid's blocks and checking its tables. Nothing in the heap is trusted before it is
 * tested, the tables included: they are blocks like any other. */
#ifndef KHEAP_HYBRID_CHECK_H
#define KHEAP_HYBRID_CHECK_H

#include "recent.h"
#include "span_life.h"

/* Whether the map takes `address` for the start of something, all of which could be read. */
COLD static bool starts_gap(struct backend *hybrid, const void *address, size_t size)
{
    struct region *region = region_of(hybrid, address);
    return region && !padding(address, MAP_PAGE) &&
           size < (size_t)(region->end - (const char *)address);
}

COLD static bool is_span(struct backend *hybrid, struct span *span)
{
    return starts_gap(hybrid, span, SPAN_HEADER) &&
           page_map_get(&hybrid->map, page_number(span)) == 0 && span->pages && span->size &&
           span->size_class < CLASS_COUNT && class_of_size(span->size) == span->size_class &&
           slots_in(span->pages, span->size) <= SPAN_SLOTS_MAX &&
           (span->thinned || starts_gap(hybrid, span, span->pages * MAP_PAGE));
}

/* Visits the slots that start from `from` to `to`, which are pages of the span. */
COLD static bool span_walk(struct backend *hybrid, struct span *span, char *from, char *to,
                           struct walk *walk)
{
    struct slot_set listed;
    if (!is_span(hybrid, span) || !span_listed_slots(span, hybrid->key, &listed))
        return false;
    uint32_t held = span_held_pages(hybrid, span);
    size_t slots = 0, live_slots = 0;
    for (size_t index = slots_in(span->pages, span->size); index--;) {
        char *slot = span_slot(span, index);
        if (span_pages_of(span, slot) & ~held)
            continue;
        bool live = !slot_set_has(&listed, index) && slot >= (char *)span + span->bump;
        slots++;
        live_slots += live;
        if (slot >= from && slot + span->size <= to)
            walk->visit(walk, slot, span->size, live);
    }
    return slots == span->capacity && live_slots == span_live_slots(span);
}

/* Whether a run is recent. A damaged list ends the search, and fails the check later. */
COLD static bool run_is_recent(struct backend *hybrid, char *run, size_t size)
{
    struct idle_block *idle = size <= QUICK_SIZE_MAX ? recent_runs(hybrid, size)->first : NULL;
    for (size_t left = RECENT_BLOCKS_MAX; left && starts_gap(hybrid, idle, size); left--) {
        if ((char *)idle == run)
            return true;
        idle = idle->next;
    }
    return false;
}

/* Walks the run, or the stretch of a span, that starts at `at`. Returns its end, or NULL. */
COLD static char *gap_walk(struct backend *hybrid, char *at, struct walk *walk)
{
    ptrdiff_t entry = page_map_get(&hybrid->map, page_number(at));
    size_t size = entry <= PAGE_RUN ? run_size(entry) : 0;
    while (entry >= 0 && page_map_get(&hybrid->map, page_number(at + size)) ==
                             entry + (ptrdiff_t)(size / MAP_PAGE))
        size += MAP_PAGE;
    if (!size || !is_run_size(size) || !starts_gap(hybrid, at, size))
        return NULL;
    if (entry < 0)
        walk->visit(walk, at, size, !run_is_recent(hybrid, at, size));
    else if (!span_walk(hybrid, span_at(page_number(at), entry), at, at + size, walk))
        return NULL;
    return at + size;
}

COLD static bool reserved_walk(struct backend *hybrid, struct block *block, struct walk *walk)
{
    (void)hybrid;
    if (block->bin != BIN_OF_TABLE)
        walk->visit(walk, payload_of(block), payload_size(block), false);
    return true;
}

/* Rows and gaps take turns, and a row comes first and last. */
COLD static bool backend_walk(struct backend *hybrid, struct region *region, struct walk *walk)
{
    for (char *at = region->start; true;) {
        struct block *fence = store_walk_row(hybrid, region, row_at(at), walk, reserved_walk);
        if (!fence || fence == fence_at(region->end))
            return fence;
        at = payload_of(fence);
        do
            at = gap_walk(hybrid, at, walk);
        while (at && gap_starts_at(hybrid, at));
        if (!at)
            return false;
    }
}

/* A cycle that misses the front cannot pass: the span at which it closes has the wrong `prev`. */
COLD static bool ring_check(struct backend *hybrid, size_t size_class)
{
    struct span *front = hybrid->tables->ring[size_class].front, *span = front;
    if (front == NO_SPAN)
        return true;
    if (!is_span(hybrid, front))
        return false;
    do {
        if (span->size_class != size_class || !is_span(hybrid, span->next) ||
            span->next->prev != span)
            return false;
    } while ((span = span->next) != front);
    return true;
}

COLD static bool recent_check(struct backend *hybrid, const struct recent_list *list)
{
    size_t count = list->room;
    for (struct idle_block *idle = list->first; idle; idle = idle->next) {
        bool sound = recent_weight(hybrid, list) == 1
                         ? is_block_in(hybrid, block_of(idle), BLOCK_RESERVED)
                         : starts_gap(hybrid, idle, MAP_PAGE) && has_idle_mark(hybrid->key, idle);
        if (!sound || count++ >= list->depth)
            return false;
    }
    return count == list->depth;
}

COLD static bool backend_check(struct backend *hybrid, const struct walk *walk)
{
    struct hybrid_tables *tables = hybrid->tables;
    bool sound = store_check(hybrid, &hybrid->store, walk->tally);
    if (!tables)
        return sound;
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++)
        sound = sound && ring_check(hybrid, size_class);
    for (size_t place = 0; place < PARKED_SPANS; place++)
        sound = sound && (!tables->parked[place] || is_span(hybrid, tables->parked[place]));
    for (size_t list = 0; list < RECENT_LISTS; list++)
        sound = sound && recent_check(hybrid, &tables->recent[list]);
    return sound && tables->parked_turn < PARKED_SPANS && tables->recent_turn < RECENT_LISTS;
}

#endif
