/* The general heap: spans for the small sizes that have many blocks, runs for aligned pages, and
 * the store for everything else. In a small heap there is only the store, as in tlsf.
 *
 * This file decides which of them serves a request that the fast path could not. */
#include "shallow.h"

#include "hybrid/cache_batches.h"
#include "hybrid/check.h"
#include "hybrid/regions.h"
#include "hybrid/room.h"
#include "hybrid/move_tables.h"

#define BACKEND_RESIZES 1
#define BACKEND_COUNTS 1
#define BACKEND_SLIDES 1

/* The requests that the store serves before a class gets spans, so that a part-empty one is a small
 * share of its blocks. An aligned block wastes more with a tag. */
#define MANY_MISSES 40
#define FEW_MISSES 4

/* Spans never give holes back, so over a long run they would take all that long blocks leave. A
 * block that is long enough to bear a tag takes any hole that is this short instead. */
#define TAG_IS_SLIGHT_FROM 129
#define HOLE_UNITS (((size_t)16 << 10) / GRAIN)

#define SMALL_SPAN_PAGES_MAX ((size_t)12)
#define ALIGNED_SPAN_PAGES_MAX ((size_t)16) /* they lose a whole slot to the header */
#define RELEASED_SPAN_PAGES_MAX ((size_t)8) /* where pages go back, a survivor keeps its span */
#define FIRST_SPAN_PAGES_MAX 6
#define SPAN_SLOTS_MIN 3

HELPER size_t pages_holding(size_t slots, size_t size)
{
    return (slots * size + SPAN_HEADER + MAP_PAGE - 1) / MAP_PAGE;
}

/* The length of a class's next span. It is a fraction of what the class holds already, which bounds
 * the waste. */
HELPER size_t span_pages_for(const struct ring *ring, size_t size, size_t align, bool plenty)
{
    size_t pages = plenty ? max_size(ring->pages / 2, min_size(size / 64 + 2, FIRST_SPAN_PAGES_MAX))
                          : ring->pages / 4;
    if (unlikely(size > SMALL_LIMIT))
        return pages_holding((min_size(pages, SPAN_PAGES_MAX - 8) * MAP_PAGE / size) | 1, size);
    return min_size(min_size(pages, size * SPAN_SLOTS_MAX / MAP_PAGE),
                    align > GRAIN ? ALIGNED_SPAN_PAGES_MAX : SMALL_SPAN_PAGES_MAX);
}

OUTLINE void *take_aligned(struct backend *hybrid, size_t size, size_t align)
{
    void *block = store_take_aligned(&hybrid->store, units_for(size), align);
    return block ? idle_unmark(block) : NULL;
}

INLINE void *take_from_store(struct backend *hybrid, size_t size, size_t align)
{
    return align > GRAIN ? take_aligned(hybrid, size, align) : take_tagged(hybrid, units_for(size));
}

/* Without room for one, a caller that `may_grow` would rather do so than fill the last crumbs,
 * after which the next span would not lie against the one before. */
OUTLINE void *take_from_new_span(struct backend *hybrid, size_t size, size_t align, bool may_grow,
                                 struct ring *ring, size_t slot_size)
{
    size_t least = pages_holding(slot_size > SMALL_LIMIT ? 1 : SPAN_SLOTS_MIN, slot_size);
    size_t most = span_pages_for(ring, slot_size, align, backend_has_plenty(hybrid));
    if (regions_go_by_pages(regions_of(hybrid)) && align <= GRAIN)
        most = min_size(most, RELEASED_SPAN_PAGES_MAX);
    most = max_size(least + 1, most);
    void *block;
    if (span_open(hybrid, ring, slot_size, least, most) &&
        span_take(hybrid, ring->front, slot_size, &block))
        return block;
    if (may_grow && heap_can_grow(hybrid) && is_nearly_full(hybrid))
        return NULL;
    ring->misses = 0;
    return take_from_store(hybrid, size, align);
}

/* For a class that has no free slot. */
OUTLINE void *take_without_slot(struct backend *hybrid, size_t size, size_t align, bool may_grow,
                                struct ring *ring, size_t slot_size)
{
    bool plenty = backend_has_plenty(hybrid);
    if (ring->misses < (plenty || align > GRAIN ? FEW_MISSES : MANY_MISSES)) {
        ring->misses++;
        return take_from_store(hybrid, size, align);
    }
    ring->misses = MANY_MISSES;
    if (!plenty && !is_nearly_full(hybrid)) {
        if (size >= TAG_IS_SLIGHT_FROM && align <= GRAIN) {
            struct block *hole = store_search(&hybrid->store, units_for(size));
            if (hole && units_of(hole) < HOLE_UNITS)
                return idle_unmark(store_cut_low(&hybrid->store, hole, units_for(size)));
        } else if (backend_is_fragmented(hybrid)) {
            void *block = take_from_store(hybrid, size, align);
            if (block)
                return block;
        }
    }
    return take_from_new_span(hybrid, size, align, may_grow, ring, slot_size);
}

OUTLINE void *take_of_class(struct backend *hybrid, size_t size, size_t align, bool may_grow,
                            struct ring *ring, size_t slot_size)
{
    void *block;
    if (span_take(hybrid, ring_span_with_room(hybrid, ring), slot_size, &block))
        return block;
    return take_without_slot(hybrid, size, align, may_grow, ring, slot_size);
}

OUTLINE void *take_aligned_block(struct backend *hybrid, size_t size, size_t align, bool may_grow)
{
    size_t untagged = hybrid->small_limit ? backend_untagged_size(size, align) : 0;
    size_t size_class = class_of_size(untagged);
    if (size_class && !is_run_size(untagged) && size_class < SLOT_CLASSES)
        return take_of_class(hybrid, size, align, may_grow, &hybrid->tables->ring[size_class],
                             untagged);
    bool is_run = size_class && is_run_size(untagged) && size_class <= RUN_CLASS_MAX;
    void *run = is_run ? run_open(hybrid, size_class, untagged, align) : NULL;
    return run ? run : take_aligned(hybrid, size, align);
}

ALWAYS_INLINE void *take_any(struct backend *hybrid, size_t size, size_t align, bool may_grow)
{
    if (unlikely(align > GRAIN))
        return take_aligned_block(hybrid, size, align, may_grow);
    if (size >= SMALL_LIMIT)
        return take_tagged(hybrid, units_for(size));
    if (size < hybrid->small_limit) {
        size_t slot_size = round_up(size + !size, GRAIN);
        return take_of_class(hybrid, size, GRAIN, may_grow, small_ring(hybrid, slot_size),
                             slot_size);
    }
    if (unlikely(!hybrid->small_limit))
        store_set_current(&hybrid->store, NULL); /* as tlsf does */
    return take_tagged(hybrid, units_for(size));
}

/* A slot of a longer class is better than none. */
COLD static void *take_larger_slot(struct backend *hybrid, size_t size, size_t align)
{
    size_t step = max_size(align, GRAIN);
    void *block = NULL;
    for (size = round_up(size + !size, step); size < hybrid->small_limit; size += step)
        if (small_ring(hybrid, size)->pages &&
            span_take(hybrid, ring_span_with_room(hybrid, small_ring(hybrid, size)), size, &block))
            break;
    return block;
}

ALWAYS_INLINE void *backend_alloc(struct backend *hybrid, size_t size, size_t align)
{
    void *block = take_any(hybrid, size, align, false);
    return block ? block : take_larger_slot(hybrid, size, align);
}

ALWAYS_INLINE void *backend_alloc_or_grow(struct backend *hybrid, size_t size, size_t align,
                                          bool may_grow)
{
    return may_grow ? take_any(hybrid, size, align, true) : backend_alloc(hybrid, size, align);
}

/* A block without a tag stays only while at least half of it is wanted. */
INLINE bool backend_resize(struct backend *hybrid, void *block, size_t size)
{
    size_t usable = backend_size(hybrid, block);
    if (usable % GRAIN)
        return store_resize(&hybrid->store, block_of(block), units_for(size));
    return size <= usable && size + GRAIN > usable / 2;
}

COLD static void *backend_slide(struct backend *hybrid, void *block, size_t size, size_t align)
{
    bool is_tagged = backend_size(hybrid, block) % GRAIN;
    block = is_tagged ? store_slide(&hybrid->store, block_of(block), units_for(size), align) : NULL;
    return block ? idle_unmark(block) : NULL;
}

INLINE size_t backend_free_bytes(struct backend *hybrid)
{
    return store_free_bytes(&hybrid->store);
}

/* Every span of a ring has room, except perhaps the front one. */
COLD static bool ring_has_room(struct backend *hybrid, const struct ring *ring)
{
    struct span *front = ring->front;
    return front != NO_SPAN && is_span(hybrid, front) &&
           (span_has_room(front) || front->next != front);
}

COLD static size_t backend_largest(struct backend *hybrid)
{
    size_t largest = store_largest_if_intact(hybrid, &hybrid->store);
    for (size_t size = round_down(hybrid->small_limit, GRAIN); size > largest; size -= GRAIN)
        if (ring_has_room(hybrid, small_ring(hybrid, size)))
            return size;
    return largest;
}
