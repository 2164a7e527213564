/* What hybrid does for a cache: it lends a view of the page map, and moves blocks in batches. */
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

HELPER size_t backend_take_slots(struct backend *hybrid, size_t small_size,
                                 struct idle_block **list, size_t most)
{
    struct span *span = ring_span_with_room(hybrid, small_ring(hybrid, small_size));
    if (span == NO_SPAN || !most)
        return 0;
    size_t count = (size_t)span->capacity - span->countdown - span->floor - span->unused;
    uint64_t key = hybrid->view.key;
    struct idle_block *first = span->free, *last = first;
    if (count > most) {
        for (size_t left = count = most; idle_is_sealed(key, last) && --left;)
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

/* Does run_write and gap_count for each run of a row, and looks each leaf up once. No run crosses a
 * leaf, being aligned to its size. */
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

/* The row is cut from the best fit for a single block, so that short holes are used up first. */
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
    gap_count(hybrid, gap.from, gap.size / MAP_PAGE, -1); /* each run counts instead */
    buffers_write(hybrid, gap.from, to, size, run_entry(class_of_size(size)), PAGE_RUN_END, 1);
    size_t count = 0;
    for (char *run = to; run != gap.from; count++)
        idle_push(list, hybrid->view.key, run -= size);
    return count;
}

/* Merges the first blocks of a list into the store in one step, as many as lie side by side, up to
 * `most`. The caller has checked the first one's link. Returns how many. */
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

/* Gives a span the first slots of a list, as many as are its own, up to `most`. They are linked
 * already. Returns how many; or 0, with the list at a damaged one. */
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
    span->countdown = (uint8_t)(span->countdown - (count -= left));
    *list = next;
    return count;
}

/* Gives back the first blocks of a list. Returns how many; or 0, with the list at the damage. */
INLINE size_t give_first_blocks(struct backend *hybrid, struct idle_block **list, size_t usable,
                                size_t most, budget_t *budget)
{
    uint64_t key = hybrid->view.key;
    struct idle_block *block = *list;
    if (MANY_CPUS && is_small_slot(usable)) {
        struct span *span = span_at(page_number(block), map_get(hybrid, block));
        size_t count = span_is_intact(key, span)
                           ? span_put_slots(span, key, list, min_size(most, SLOTS_PER_WORK_UNIT))
                           : 0;
        if (!KHEAP_HARDEN || count)
            *budget -= span->countdown ? 0 : span_settle(hybrid, span);
        return count;
    }
    if (!idle_is_sealed(key, block) ||
        (usable % GRAIN && !store_trusts_tag(&hybrid->store, block_of(block))))
        return 0;
    if (MANY_CPUS && is_buffer_size(usable) && !padding(block, usable)) {
        --*budget;
        return give_buffers(hybrid, list, usable, min_size(most, BUFFERS_PER_WORK_UNIT));
    }
    *list = block->next;
    backend_free_sized(hybrid, block, usable);
    *budget -= usable % GRAIN == 0;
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
        if (KHEAP_HARDEN && unlikely(!given)) {
            defence_note(defence_of(hybrid), first);
            first = NULL;
        }
    } while (--spare > 0 && left && (!KHEAP_HARDEN || first));
    *list = first;
    *budget = spare;
    return most - left;
}

#endif
