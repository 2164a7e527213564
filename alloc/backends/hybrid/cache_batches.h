/* What hybrid does for a CPU's cache. It lends the cache a view of the page map, with which the
 * cache identifies blocks without the lock. And it moves blocks in batches, so that one turn at the
 * lock serves many calls: slots to and from a span, and buffers to and from one gap of the store.
 *
 * The caller holds the heap's lock. fast.h has the contracts. */
#ifndef KHEAP_HYBRID_CACHE_BATCHES_H
#define KHEAP_HYBRID_CACHE_BATCHES_H

#include "lookup.h"

HELPER void backend_close_view(struct backend *hybrid, struct backend_view *view)
{
    map_drop_user(hybrid, &view->map);
}

INLINE void backend_update_view(struct backend *hybrid, struct backend_view *view)
{
    if (likely(view->map.entry == hybrid->view.map.entry))
        return;
    backend_close_view(hybrid, view);
    *view = hybrid->view;
    if (view->map.entry)
        ++*page_map_users(&view->map);
}

INLINE bool backend_has_slots(struct backend *hybrid, size_t small_size)
{
    return small_size < hybrid->small_limit && small_ring(hybrid, small_size)->pages;
}

/* A batch comes from one span. If the span's free list is longer than `most`, the batch is cut off
 * its front. Otherwise the batch is the whole list, topped up with slots that were never used. */
HELPER size_t backend_take_slots(struct backend *hybrid, size_t small_size,
                                 struct idle_block **list, size_t most)
{
    struct span *span = ring_span_with_room(hybrid, small_ring(hybrid, small_size));
    if (span == NO_SPAN || !most)
        return 0;
    size_t count = span_listed_slots(span);
    uint64_t key = hybrid->view.key;
    struct idle_block *first = span->free, *last = first;
    if (count > most) {
        count = most;
        for (size_t left = most; idle_is_sealed(key, last) && --left;)
            last = last->next;
        if (!idle_is_sealed(key, last)) {
            span_drop_free_slots(hybrid, span, last);
            return 0;
        }
        span->free = last->next;
        idle_link(key, last, NULL);
    } else {
        size_t fresh = min_size(most - count, span->unused);
        char *slot = span_bump(span, small_size, fresh), *end = slot + fresh * small_size;
        span->free = NULL;
        for (; slot != end; slot += small_size)
            idle_push(&first, key, slot);
        count += fresh;
    }
    span->countdown = (uint8_t)(span->countdown + count);
    *list = first;
    return count;
}

/* Each buffer is a run. This does the work of run_write and gap_count for all the buffers between
 * `from` and `to`, and looks each leaf up only once. A buffer is aligned to its size, so it never
 * crosses from one leaf to the next. */
INLINE void buffers_write(struct backend *hybrid, char *from, char *to, size_t size,
                          ptrdiff_t first, ptrdiff_t last, ptrdiff_t change)
{
    size_t pages = size / MAP_PAGE;
    int8_t *entry = NULL;
    for (char *run = from; run != to; run += size, entry += pages) {
        if (!entry || page_number(run) % LEAF_PAGES == 0)
            entry = map_entry(hybrid, page_number(run));
        shared_store_byte(entry + pages - 1, last);
        shared_store_byte(entry, first);
        gap_count(hybrid, run, pages, change);
    }
}

/* The batch is cut from the best fit for a single buffer, so that small holes are used up first. */
HELPER size_t backend_take_buffers(struct backend *hybrid, size_t size, struct idle_block **list,
                                   size_t most)
{
    _Static_assert(BATCH_BYTES_MAX <= LEAF_PAGES * MAP_PAGE,
                   "gap_open finds only the leaves at the ends");
    struct gap gap UNCLEARED;
    gap.least = gap.align = size;
    gap.most = most * size;
    if (!gap_open(hybrid, &gap, size))
        return 0;
    char *to = gap.from + gap.size;
    gap_count(hybrid, gap.from, gap.size / MAP_PAGE, -1); /* each buffer is counted instead */
    buffers_write(hybrid, gap.from, to, size, run_entry(class_of_size(size)), PAGE_RUN_END, 1);
    size_t count = 0;
    for (char *run = to; run != gap.from; count++) {
        run -= size;
        idle_push(list, hybrid->view.key, run);
    }
    return count;
}

/* Merges buffers from the front of a list into the store in one step: as many as lie side by side,
 * up to `most`. Returns how many. The caller has tested the seal of the first. */
OUTLINE size_t give_buffers(struct backend *hybrid, struct idle_block **list, size_t size,
                            size_t most)
{
    uint64_t key = hybrid->view.key;
    char *from = (char *)*list, *to = from + size;
    struct idle_block *next = (*list)->next;
    size_t count = 1;
    for (; count < most; count++, next = next->next) {
        if ((char *)next == to && idle_is_sealed(key, next)) {
            disown_tag_of(key, to);
            to += size;
        } else if (next && (char *)next + size == from && idle_is_sealed(key, next)) {
            disown_tag_of(key, from);
            from -= size;
        } else {
            break;
        }
    }
    *list = next;
    buffers_write(hybrid, from, to, size, PAGE_TAGGED, PAGE_TAGGED, -1);
    gap_close(hybrid, from, (size_t)(to - from));
    return count;
}

/* Moves slots from the front of a list to their span: as many as belong to it, up to `most`, and no
 * further than its countdown goes. They are linked already, so only the last link changes. Returns
 * how many, or 0 with *list at a damaged slot.
 *
 * A thinned span takes one slot at a time, as another span may now lie between its pieces. */
INLINE size_t span_put_slots(struct span *span, uint64_t key, struct idle_block **list, size_t most)
{
    struct idle_block *first = *list, *last, *next = first;
    size_t left = min_size(most, span->countdown), count = left;
    size_t length = unlikely(span->thinned) ? 0 : span->pages * MAP_PAGE;
    do {
        last = next;
        next = last->next;
    } while (idle_is_sealed(key, last) && --left && (uintptr_t)next - (uintptr_t)span < length);
    if (!idle_is_sealed(key, last)) {
        *list = last;
        return 0;
    }
    idle_link(key, last, span->free);
    span->free = first;
    count -= left;
    span->countdown = (uint8_t)(span->countdown - count);
    *list = next;
    return count;
}

/* Frees a batch from the front of a list, or else one block. Returns how many blocks, or 0 with
 * *list at the damage. The caller charges one work unit, and any more are charged here. */
INLINE size_t give_first_blocks(struct backend *hybrid, struct idle_block **list, size_t usable,
                                size_t most, budget_t *budget)
{
    uint64_t key = hybrid->view.key;
    struct idle_block *block = *list;
    if (is_batched_slot(usable)) {
        struct span *span = span_at(page_number(block), map_get(hybrid, block));
        size_t count = span_is_intact(key, span)
                           ? span_put_slots(span, key, list, min_size(most, SLOTS_PER_WORK_UNIT))
                           : 0;
        if (idle_met_damage(count))
            return 0;
        if (!span->countdown)
            *budget -= span_settle(hybrid, span);
        return count;
    }
    if (!idle_is_sealed(key, block) ||
        (size_has_tag(usable) && !store_trusts_tag(&hybrid->store, block_of(block))))
        return 0;
    if (is_batched_buffer(block, usable)) {
        --*budget;
        return give_buffers(hybrid, list, usable, min_size(most, BUFFERS_PER_WORK_UNIT));
    }
    *list = block->next;
    backend_free_sized(hybrid, block, usable);
    if (!size_has_tag(usable)) /* a slot or a run may close a gap, which takes longer */
        --*budget;
    return 1;
}

HELPER size_t backend_give_blocks(struct backend *hybrid, struct idle_block **list, size_t usable,
                                  size_t most, budget_t *budget)
{
    struct idle_block *first = *list;
    size_t left = most;
    budget_t spare = *budget;
    do {
        size_t given = give_first_blocks(hybrid, &first, usable, left, &spare);
        left -= given;
        if (idle_met_damage(given)) {
            defence_note(defence_of(hybrid), first);
            first = NULL;
        }
        spare--;
    } while (spare > 0 && left && !idle_ends_early(first));
    *list = first;
    *budget = spare;
    return most - left;
}

#endif
