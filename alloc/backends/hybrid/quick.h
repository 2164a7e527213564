/* hybrid's fast path: the three quick functions of shortcuts.h. */
#ifndef KHEAP_HYBRID_QUICK_H
#define KHEAP_HYBRID_QUICK_H

#include "recent.h"
#include "span_life.h"

#define BACKEND_SHORTCUTS 1

/* Spelt out in bytes, or GCC shifts the slot size down and up again. */
INLINE struct ring *small_ring(struct backend *hybrid, size_t slot_size)
{
    return (void *)((char *)hybrid->tables->ring + slot_size / GRAIN * sizeof(struct ring));
}

INLINE bool take_slot(struct ring *ring, size_t slot_size, void **block, size_t *usable)
{
    if (unlikely(!span_take(ring->front, slot_size, block)))
        return false;
    idle_unmark(*block);
    *usable = slot_size;
    return true;
}

INLINE bool take_aligned_class(struct backend *hybrid, size_t size, size_t align, void **block,
                               size_t *usable)
{
    size = *usable = aligned_class_size(size, align);
    if (size < SMALL_MAX)
        return take_slot(small_ring(hybrid, size), size, block, usable);
    return is_run_size(size)
               ? recent_take_run(hybrid, size, align, block)
               : take_slot(&hybrid->tables->ring[large_class_of(size)], size, block, usable);
}

INLINE bool backend_quick_alloc(struct backend *hybrid, size_t size, size_t align, void **block,
                                size_t *usable)
{
    if (align <= GRAIN && likely(size < hybrid->small_limit)) {
        size_t slot_size = round_up(size, GRAIN);
        if (take_slot(small_ring(hybrid, slot_size), slot_size, block, usable))
            return true;
    } else if ((size | align) > 2 * QUICK_SIZE_MAX - 1 || size > QUICK_SIZE_MAX ||
               !hybrid->tables) {
        return false;
    } else if (align > GRAIN && take_aligned_class(hybrid, size, align, block, usable)) {
        return true;
    }
    size_t units = units_for(size);
    *usable = units * GRAIN - TAG_SIZE;
    return recent_take(hybrid, units, align, block);
}

/* A page that the map calls tagged has a readable tag before each of its addresses. */
INLINE bool is_live_tagged(void *payload)
{
    return (uintptr_t)payload % GRAIN == 0 && block_of(payload)->state == BLOCK_LIVE;
}

/* The hint is the page's entry in the map. */
INLINE quick_hint_t hint_by_map(const struct page_map *map, const void *block, bool far)
{
    ptrdiff_t entry;
    return page_map_read(map, page_number(block), far, &entry) ? entry : HINT_FAR;
}

/* What a live block is. */
INLINE struct found_block describe(uint64_t key, void *block, ptrdiff_t entry)
{
    uint64_t mark = idle_mark(key, block);
    if (entry >= 0) {
        struct span *span = span_at(page_number(block), entry);
        ASSUME(span->size <= QUICK_SIZE_MAX);
        return (struct found_block){span->size, FOUND_SLOT, span, mark};
    }
    if (unlikely(entry <= PAGE_RUN))
        return (struct found_block){run_size(entry), FOUND_RUN, NULL, mark};
    return (struct found_block){payload_size(block_of(block)), FOUND_TAGGED, NULL, mark};
}

INLINE bool is_marked(const void *block, const struct found_block *found)
{
    return unlikely(((const struct idle_block *)block)->mark == found->mark);
}

/* A block with the idle mark is left to the slow path, unless it has a tag to go by. */
INLINE bool find_by_hint(uint64_t key, void *block, quick_hint_t hint, struct found_block *found)
{
    if (likely(hint == PAGE_TAGGED)) {
        if (unlikely(!is_live_tagged(block)))
            return false;
        *found = describe(key, block, PAGE_TAGGED);
        return true;
    }
    if (hint < 0 && (hint > PAGE_RUN || hint == HINT_FAR || padding(block, MAP_PAGE)))
        return false;
    *found = describe(key, block, hint);
    return !is_marked(block, found);
}

#define backend_quick_hint(hybrid, block, far) hint_by_map(&(hybrid)->map, block, far)
#define backend_quick_find(hybrid, block, hint, found)                                             \
    find_by_hint((hybrid)->key, block, hint, found)

/* What the map does not know is tagged, if it is a block at all. */
INLINE bool backend_find_unmapped(struct backend *hybrid, void *block, quick_hint_t hint,
                                  struct found_block *found)
{
    struct region *region = hint == PAGE_UNKNOWN ? region_of(hybrid, block) : NULL;
    if (!region || !is_live_block(region, block))
        return false;
    *found = (struct found_block){payload_size(block_of(block)), FOUND_UNMAPPED, NULL, 0};
    return true;
}

INLINE struct found_block identify(struct backend *hybrid, void *block)
{
    return describe(hybrid->key, block, hint_by_map(&hybrid->map, block, true));
}

/* Frees any live block, past the lists of recent ones. Returns the effort. */
static effort_t free_any(struct backend *hybrid, void *block)
{
    struct found_block found = identify(hybrid, block);
    if (found.how == FOUND_TAGGED) {
        give_tagged(hybrid, block_of(block));
        return EFFORT_OF_MERGING + EFFORT_OF_LOOKING;
    }
    if (found.how == FOUND_RUN) {
        run_close(hybrid, block, found.usable);
        return EFFORT_OF_CLOSING;
    }
    ((struct idle_block *)block)->mark = found.mark;
    return 2 * EFFORT_OF_LOOKING +
           (span_put(found.home, block) ? span_settle(hybrid, found.home) : 0);
}

/* It looks the span up again, so that the fast path need not shuffle registers for this call. */
OUTLINE void settle_span_of(struct backend *hybrid, void *slot)
{
    span_settle(hybrid, span_at(page_number(slot), hint_by_map(&hybrid->map, slot, true)));
}

INLINE void backend_quick_free(struct backend *hybrid, void *block, struct found_block found)
{
    if (found.how == FOUND_SLOT) {
        ((struct idle_block *)block)->mark = found.mark;
        if (unlikely(span_put(found.home, block)))
            settle_span_of(hybrid, block);
    } else if (found.how == FOUND_TAGGED || found.how == FOUND_UNMAPPED) {
        if (found.how == FOUND_UNMAPPED || !recent_put(hybrid, block))
            give_tagged(hybrid, block_of(block));
    } else if (found.how != FOUND_RUN || !recent_put_run(hybrid, block, found.usable)) {
        free_any(hybrid, block);
    }
}

#endif
