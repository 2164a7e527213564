/* Recent blocks: tagged blocks and runs that were freed lately, and wait unmerged for the next
 * request of their size. They make a size quick that has too few blocks to fill a span.
 *
 * A list deepens when it is asked for a size that it has turned away, at the expense of the others
 * if need be. So a size that does not come back is merged at once. */
#ifndef KHEAP_HYBRID_RECENT_H
#define KHEAP_HYBRID_RECENT_H

#include "gaps.h"
#include "tagged.h"

/* The sum of the lists' depths, where a run counts double. */
#define RECENT_BLOCKS_MAX 128

#define EFFORT_OF_MERGING ((effort_t)125)

INLINE struct recent_list *recent_list(struct backend *hybrid, size_t units)
{
    if (likely(units < RECENT_SMALL_LISTS))
        return &hybrid->tables->recent[units];
    return &hybrid->tables->recent[RECENT_SMALL_LISTS + shared_list_for(units)];
}

INLINE struct recent_list *recent_runs(struct backend *hybrid, size_t size)
{
    return &hybrid->tables->recent[RECENT_FIRST_RUNS + size / MAP_PAGE - 1];
}

INLINE size_t recent_weight(struct backend *hybrid, const struct recent_list *list)
{
    return list < &hybrid->tables->recent[RECENT_FIRST_RUNS] ? 1 : 2;
}

INLINE bool recent_push(struct recent_list *list, size_t units, struct idle_block *block)
{
    if (unlikely(list->units != units || !list->room)) {
        list->turned_away = (uint16_t)units;
        return false;
    }
    list->room--;
    block->next = list->first;
    list->first = block;
    return true;
}

INLINE void *recent_pop(struct recent_list *list)
{
    struct idle_block *block = list->first;
    list->first = block->next;
    list->room++;
    return block;
}

/* A block that can lengthen the free one below it does, so that a row of frees leaves no crumbs. */
INLINE bool recent_put(struct backend *hybrid, void *payload)
{
    size_t units = units_of(block_of(payload));
    if (block_of(payload)->follows_free || !recent_push(recent_list(hybrid, units), units, payload))
        return false;
    block_of(payload)->state = BLOCK_RESERVED;
    return true;
}

INLINE bool recent_take(struct backend *hybrid, size_t units, size_t align, void **payload)
{
    struct recent_list *list = recent_list(hybrid, units);
    if (!list->first || (units >= RECENT_SMALL_LISTS && list->units != units) ||
        (align > GRAIN && padding(list->first, align)))
        return false;
    block_of(*payload = recent_pop(list))->state = BLOCK_LIVE;
    return true;
}

INLINE bool recent_put_run(struct backend *hybrid, void *run, size_t size)
{
    if (size > QUICK_SIZE_MAX || !recent_push(recent_runs(hybrid, size), size / GRAIN, run))
        return false;
    ((struct idle_block *)run)->mark = idle_mark(hybrid->key, run);
    return true;
}

INLINE bool recent_take_run(struct backend *hybrid, size_t size, size_t align, void **run)
{
    struct recent_list *list = recent_runs(hybrid, size);
    if (!list->first || padding(list->first, align))
        return false;
    *run = idle_unmark(recent_pop(list));
    return true;
}

INLINE bool recent_has_run(struct backend *hybrid, void *run, size_t size)
{
    return size <= QUICK_SIZE_MAX && idle_list_has(recent_runs(hybrid, size)->first, run);
}

static void recent_merge_first(struct backend *hybrid, struct recent_list *list)
{
    if (recent_weight(hybrid, list) == 1)
        give_tagged(hybrid, block_of(recent_pop(list)));
    else
        run_close(hybrid, recent_pop(list), list->units * GRAIN);
}

/* A negative change wraps around. */
INLINE void recent_change_depth(struct backend *hybrid, struct recent_list *list, size_t change)
{
    list->depth = (uint8_t)(list->depth + change);
    list->room = (uint8_t)(list->room + change);
    hybrid->recent_blocks += change * recent_weight(hybrid, list);
    hybrid->recent_units += change * list->units;
}

/* Takes half of a list's room, or one block if it is full. */
static void recent_narrow(struct backend *hybrid, struct recent_list *list)
{
    if (!list->room)
        recent_merge_first(hybrid, list);
    recent_change_depth(hybrid, list, -(size_t)((list->room + 1) / 2));
}

/* The bytes that the lists may have depth for. Unmerged blocks split free memory, so it is little.
 */
INLINE size_t recent_allowance(struct backend *hybrid)
{
    size_t share =
        heap_can_grow(hybrid) ? heap_bytes(hybrid) / 10 : hybrid->store.free_units * GRAIN / 4;
    return min_size(share, (size_t)(has_plenty(hybrid) ? 256 : 64) << 10);
}

OUTLINE void recent_deepen(struct backend *hybrid, struct recent_list *list, size_t units)
{
    struct hybrid_tables *tables = hybrid->tables;
    size_t more = list->depth / (size_t)2 + 1;
    list->turned_away = 0;
    if (list->units != units && list->depth) {
        recent_narrow(hybrid, list);
    } else if (hybrid->recent_blocks + more * recent_weight(hybrid, list) <= RECENT_BLOCKS_MAX &&
               (hybrid->recent_units + more * units) * GRAIN <= recent_allowance(hybrid)) {
        list->units = (uint16_t)units;
        recent_change_depth(hybrid, list, more);
    } else {
        size_t turn = tables->recent_turn;
        for (size_t last = max_size(turn, 4) - 4; turn != last && !tables->recent[turn].depth;)
            turn--;
        tables->recent_turn = (turn ? turn : RECENT_LISTS) - 1;
        struct recent_list *other = &tables->recent[turn];
        /* A small block's call has no time left for a merge. */
        if (other != list && (other->room || (other->depth && units >= RECENT_SMALL_LISTS)))
            recent_narrow(hybrid, other);
    }
}

/* Returns whether there were any. */
static bool recent_merge_all(struct backend *hybrid, effort_t *effort)
{
    effort_t before = *effort;
    struct recent_list *list = hybrid->tables->recent, *end = list + RECENT_LISTS;
    for (; list != end; list++)
        while (unlikely(list->first) && *effort > 0) {
            recent_merge_first(hybrid, list);
            *effort -= EFFORT_OF_MERGING * (effort_t)recent_weight(hybrid, list);
        }
    return *effort != before;
}

#endif
