/* What hybrid offers the per-CPU caches. To hybrid a cached block is a live one. */
#ifndef KHEAP_HYBRID_CACHED_H
#define KHEAP_HYBRID_CACHED_H

#include "quick.h"
#include "tables.h"

/* A CPU's own copy of what it takes to tell a block's class. All zero knows no block. */
struct backend_view {
    struct page_map map;
    uint64_t key;
};

/* Without the lock, as are the next two. */
#define backend_view_hint(view, block, far) hint_by_map(&(view)->map, block, far)

/* A tagged block in a cache is live by its tag, so here its mark counts too. */
INLINE bool backend_view_find(const struct backend_view *view, void *block, quick_hint_t hint,
                              struct found_block *found)
{
    return find_by_hint(view->key, block, hint, found) && !is_marked(block, found);
}

/* The usable bytes of a cached block, or 0 if the view is out of date. */
INLINE size_t backend_view_size(const struct backend_view *view, void *block)
{
    quick_hint_t hint = hint_by_map(&view->map, block, true);
    return hint == PAGE_UNKNOWN ? 0 : describe(view->key, block, hint).usable;
}

/* For a block that was found tagged before the lock was taken: 0 if it is no longer live. */
INLINE size_t backend_tagged_size(void *block)
{
    return is_live_tagged(block) ? payload_size(block_of(block)) : 0;
}

#define backend_free_tagged(hybrid, block) give_tagged(hybrid, block_of(block))

INLINE void backend_view_close(struct backend *hybrid, struct backend_view *view)
{
    map_let_go(hybrid, &view->map);
}

/* The heap has tables. */
INLINE void backend_view_refresh(struct backend *hybrid, struct backend_view *view)
{
    if (unlikely(view->map.entry != hybrid->map.entry)) {
        backend_view_close(hybrid, view);
        *view = (struct backend_view){hybrid->map, hybrid->key};
        page_table_of(&view->map)->viewers++;
    }
    view->map.direct = hybrid->map.direct;
}

INLINE bool backend_has_slots_to_spare(struct backend *hybrid, size_t size_class)
{
    return hybrid->tables->ring[size_class].pages && has_plenty(hybrid);
}

/* A slot of a span that the class has already, or NULL. */
INLINE void *backend_take_slot(struct backend *hybrid, size_t size_class)
{
    if (unlikely(!hybrid->tables))
        return NULL;
    struct ring *ring = &hybrid->tables->ring[size_class];
    return ring_take(ring, ring->front->size);
}

/* Makes a list of up to `most` marked slots of the class's front span. Returns how many. */
INLINE size_t backend_take_slots(struct backend *hybrid, size_t size_class,
                                 struct idle_block **list, size_t most)
{
    struct span *span = hybrid->tables->ring[size_class].front;
    if (span == NO_SPAN || !most)
        return 0;
    size_t size = span->size, unused = (max_size(span->bump, SPAN_HEADER) - SPAN_HEADER) / size;
    size_t count = span->capacity - span_live_slots(span) - unused;
    struct idle_block *first = span->free, *last = first;
    if (count > most) {
        for (size_t left = count = most; --left;)
            last = last->next;
        span->free = last->next;
        last->next = NULL;
    } else {
        size_t fresh = min_size(most - count, unused);
        char *end = (char *)span + span->bump, *slot = end - fresh * size;
        span->bump = (uint16_t)(slot - (char *)span);
        span->free = NULL;
        for (uint64_t key = hybrid->key; slot != end; slot += size)
            idle_push(&first, key, slot);
        count += fresh;
    }
    span->countdown = (uint8_t)(span->countdown + count);
    *list = first;
    return count;
}

#define EFFORT_OF_A_SLOT ((effort_t)8)
#define EFFORT_OF_A_SPAN ((effort_t)30)

/* Gives a span the first slots of a list, as many as are its own, up to `most`. They are linked
 * already. Returns how many. */
INLINE size_t span_put_row(struct span *span, struct idle_block **list, size_t most)
{
    struct idle_block *first = *list, *last, *next = first;
    size_t left = min_size(most, span->countdown), count = left;
    size_t length = unlikely(span->thinned) ? 0 : span->pages * MAP_PAGE;
    do {
        last = next;
        next = last->next;
    } while (--left && (uintptr_t)next - (uintptr_t)span < length);
    last->next = span->free;
    span->free = first;
    span->countdown = (uint8_t)(span->countdown - (count -= left));
    *list = next;
    return count;
}

/* Frees up to `most` blocks of a list while the effort lasts, and returns how many. */
HELPER size_t backend_give_blocks(struct backend *hybrid, struct idle_block **list, size_t most,
                                  effort_t *effort)
{
    struct idle_block *first = *list;
    size_t left = most;
    effort_t spare = *effort - (effort_t)most * EFFORT_OF_A_SLOT;
    do {
        ptrdiff_t entry;
        if (likely(page_map_read(&hybrid->map, page_number(first), false, &entry) && entry >= 0)) {
            struct span *span = span_at(page_number(first), entry);
            left -= span_put_row(span, &first, left);
            spare -= EFFORT_OF_A_SPAN + (span->countdown ? 0 : span_settle(hybrid, span));
        } else {
            struct idle_block *block = first;
            first = block->next;
            left--;
            spare -= free_any(hybrid, block);
        }
    } while (left && spare > 0);
    *list = first;
    *effort = spare + (effort_t)left * EFFORT_OF_A_SLOT;
    return most - left;
}

#endif
