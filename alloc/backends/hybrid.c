/* hybrid, the general-purpose back end. It has three kinds of block:
 *
 *   a slot           one of the equal blocks of a *span*. It has no header, and is the quickest to
 *                    take and free. Slots serve the small sizes that have many blocks.
 *   a run            whole KiBs with no header, for aligned blocks such as pages and stacks.
 *   a tagged block   a block of the *store*, with a tag of 8 bytes. These serve everything else.
 *                    A small heap has only these, and then works as tlsf does.
 *
 * All memory belongs to the store at first, and spans and runs are *gaps* that are cut out of it. A
 * *page map* leads from an address to the kind of block that is there.
 *
 * The parts are in hybrid/, and are best read in this order:
 *
 *   ../idle.h                     lists of freed blocks, and the *mark* that shows them as freed
 *   classes.h, spans.h, rings.h   size classes, one span, and the spans of a class
 *   page_map.h, state.h           the page map, and struct backend
 *   lookup.h                      the fast path, and every free
 *   gaps.h, runs.h, span_life.h   cutting runs and spans out of the store, and giving them back
 *   lifetimes.h                   tagged blocks, placed by how long their size tends to live
 *   room.h, thinning.h            when to stop spending memory on speed, and how to get some back
 *   cache_batches.h               moving blocks to and from the CPUs' caches
 *   regions.h                     how much to grow by, and following the heap's regions
 *   map_access.h, tables.h        using the page map while it is rebuilt, and rebuilding it
 *   move_tables.h                 getting the tables out of memory that could go back
 *   walk.h, check.h               walking and checking a heap that may be damaged
 *   canary.h, caching.h           what hardening and many CPUs change
 *
 * This file decides which kind of block serves a request that the fast path could not. Start at
 * take_any. The caller holds the heap's lock. */
#include "shallow.h"

#include "hybrid/cache_batches.h"
#include "hybrid/check.h"
#include "hybrid/move_tables.h"
#include "hybrid/regions.h"
#include "hybrid/room.h"

#define BACKEND_RESIZES 1
#define BACKEND_COUNTS 1
#define BACKEND_SLIDES 1

/* The store serves this many requests of a class before the class gets spans, so that a partly
 * empty span is a small share of its blocks. A few are enough if the heap has plenty of room, or if
 * the blocks are aligned, as those waste more with a tag. */
#define MANY_MISSES 40
#define FEW_MISSES 4

/* Over a long run, spans would take every hole that large blocks leave, and not give them back. So
 * unless the heap has plenty, a block that is large enough to bear a tag fills any hole under
 * 16 KiB before its class opens a new span. */
#define TAG_IS_SLIGHT_FROM 129
#define HOLE_UNITS (((size_t)16 << 10) / GRAIN)

/* These limit the length of a span whose slots are under 1 KiB, in map pages. Aligned slots lose a
 * whole slot to the header, so their spans may be longer. Where single pages can go back, spans of
 * other slots are shorter, because one surviving slot keeps all of its span. */
#define SMALL_SPAN_PAGES_MAX ((size_t)12)
#define ALIGNED_SPAN_PAGES_MAX ((size_t)16)
#define RELEASED_SPAN_PAGES_MAX ((size_t)8)

/* In a heap with plenty of room, even a class's first span has two pages more than 16 slots take,
 * up to this many pages. */
#define FIRST_SPAN_PAGES_MAX 6

/* A span of slots under 1 KiB is not opened with room for fewer slots than this. */
#define SPAN_SLOTS_MIN 3

HELPER size_t pages_holding(size_t slots, size_t size)
{
    return (slots * size + SPAN_HEADER + MAP_PAGE - 1) / MAP_PAGE;
}

/* Returns the pages that a class's next span should have. That is a quarter of what the class holds
 * already, or half if the heap has plenty, which bounds the waste of a span that stays nearly
 * empty.
 *
 * A span of large slots is fitted to an odd number of them. An odd number never fills whole pages,
 * so the header fits in what is left over. Making it odd may add a slot of up to 8 pages. */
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

/* Opens a span and takes a slot from it. If there is no room for a span, it takes a tagged block,
 * with one exception: if the heap is nearly full and the caller `may_grow` it, this returns NULL so
 * that the heap grows. Tagged blocks in the last free bytes would keep the next span from lying
 * against the one before. */
OUTLINE void *take_from_new_span(struct backend *hybrid, size_t size, size_t align, bool may_grow,
                                 struct ring *ring, size_t slot_size)
{
    size_t least = pages_holding(slot_size > SMALL_LIMIT ? 1 : SPAN_SLOTS_MIN, slot_size);
    size_t most = span_pages_for(ring, slot_size, align, backend_has_plenty(hybrid));
    if (regions_go_by_pages(regions_of(hybrid)) && align <= GRAIN)
        most = min_size(most, RELEASED_SPAN_PAGES_MAX);
    most = max_size(least + 1, most);
    void *block;
    bool has_opened = span_open(hybrid, ring, slot_size, least, most);
    if (has_opened && span_take(hybrid, ring->front, slot_size, &block))
        return block;
    if (may_grow && heap_can_grow(hybrid) && is_nearly_full(hybrid))
        return NULL;
    ring->misses = 0;
    return take_from_store(hybrid, size, align);
}

/* Chooses between a tagged block and a new span, for a class that has no free slot. room.h explains
 * the states of the heap that decide it. */
OUTLINE void *take_without_slot(struct backend *hybrid, size_t size, size_t align, bool may_grow,
                                struct ring *ring, size_t slot_size)
{
    bool plenty = backend_has_plenty(hybrid);
    if (ring->misses < (plenty || align > GRAIN ? FEW_MISSES : MANY_MISSES)) {
        ring->misses++;
        return take_from_store(hybrid, size, align);
    }
    ring->misses = MANY_MISSES; /* so the class keeps getting spans when the plenty ends */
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

/* Serves a request that is aligned to more than 16: with a slot or a run if it has a size class,
 * and otherwise with a tagged block. */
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
        size_t slot_size = slot_size_for(size, GRAIN);
        return take_of_class(hybrid, size, GRAIN, may_grow, small_ring(hybrid, slot_size),
                             slot_size);
    }
    /* A heap without tables bins the current block before it searches, as tlsf does. */
    if (unlikely(!hybrid->small_limit))
        store_set_current(&hybrid->store, NULL);
    return take_tagged(hybrid, units_for(size));
}

/* When there is no other room, a free slot of a larger class is better than failing. */
COLD static void *take_larger_slot(struct backend *hybrid, size_t size, size_t align)
{
    size_t step = max_size(align, GRAIN);
    void *block = NULL;
    for (size = slot_size_for(size, step); size < hybrid->small_limit; size += step)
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

/* A slot or a run cannot change its size. It stays where it is if the new size fits, and still uses
 * about half of it or more. */
INLINE bool backend_resize(struct backend *hybrid, void *block, size_t size)
{
    size_t usable = backend_size(hybrid, block);
    if (size_has_tag(usable))
        return store_resize(&hybrid->store, block_of(block), units_for(size));
    return size <= usable && size + GRAIN > usable / 2;
}

COLD static void *backend_slide(struct backend *hybrid, void *block, size_t size, size_t align)
{
    bool is_tagged = size_has_tag(backend_size(hybrid, block));
    block = is_tagged ? store_slide(&hybrid->store, block_of(block), units_for(size), align) : NULL;
    return block ? idle_unmark(block) : NULL;
}

INLINE size_t backend_free_bytes(struct backend *hybrid)
{
    return store_free_bytes(&hybrid->store);
}

/* Every span of a ring has room except perhaps the front one, so a second span is enough. */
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
