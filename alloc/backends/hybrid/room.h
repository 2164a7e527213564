/* How much room the heap has. Spans and caches spend memory to gain speed, and the tests here say
 * how freely they may. Spans that opened freely would, over a long run, take the holes that large
 * blocks leave, until no large block found room.
 *
 *   plenty        Most of a large heap is free. A class gets a span after a few requests.
 *   fragmented    Much is free, but no large piece. A class of tiny or aligned blocks gets tagged
 *                 blocks in place of a new span. The caches shrink, unless there are many CPUs and
 *                 the heap can grow.
 *   nearly full   Little is free, so filling holes first is no longer worth a slower call. A
 *                 class that finds no room for a span makes the heap grow, if it can.
 *   otherwise     A class gets a span after many requests, and its larger blocks fill holes first.
 *
 * take_without_slot in hybrid.c makes those choices. */
#ifndef KHEAP_HYBRID_ROOM_H
#define KHEAP_HYBRID_ROOM_H

#include "state.h"

/* A heap has plenty if it has this many bytes, and three quarters of them are free. */
#define PLENTY_FROM ((size_t)1000 << 10)

/* A heap is nearly full if no more than 1/32 of it is free. */
#define NEARLY_FULL_SHARE 32

/* A heap is not fragmented if one free block is larger than 128 KiB, or than a third of all that is
 * free, or than half of an average region. A heap that grows has no large untouched end, so a 16th
 * is enough there. The test goes by bins, so a block may have to be up to a quarter larger. */
#define PIECE_BYTES ((size_t)128 << 10)
#define PIECE_SHARE 3
#define PIECE_SHARE_IF_GROWING 16

/* Returns whether a partly empty span for every size class would go unnoticed. */
INLINE bool backend_has_plenty(struct backend *hybrid)
{
    size_t total = heap_bytes(hybrid);
    return total >= PLENTY_FROM && hybrid->store.free_bytes >= total - total / 4;
}

INLINE bool is_nearly_full(struct backend *hybrid)
{
    return hybrid->store.free_bytes <= heap_bytes(hybrid) / NEARLY_FULL_SHARE;
}

HELPER bool backend_is_fragmented(struct backend *hybrid)
{
    struct store *store = &hybrid->store;
    size_t piece = heap_can_grow(hybrid) ? store->free_bytes / PIECE_SHARE_IF_GROWING
                                         : store->free_bytes / PIECE_SHARE;
    size_t half_a_region = heap_bytes(hybrid) / 2 / regions_of(hybrid)->count;
    size_t units = min_size(min_size(piece, half_a_region), PIECE_BYTES) / GRAIN;
    struct block *block;
    return !store_current_holds(store, units) && !is_nearly_full(hybrid) &&
           !bins_above(&store->bins, bin_for(units), &block);
}

#endif
