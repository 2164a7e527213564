/* How much room the heap has. Spans and caches spend memory on speed, and these say how freely.
 *
 *   with plenty   a class gets a span after a few requests, which is for speed;
 *   fragmented    (much is free, but no wide piece) it gets tagged blocks, and the caches shrink
 *                 unless there are many CPUs and the heap can grow. That is for the long run;
 *   otherwise     it gets a span after many, and long slots take holes first: see hybrid.c. */
#ifndef KHEAP_HYBRID_ROOM_H
#define KHEAP_HYBRID_ROOM_H

#include "state.h"

#define PLENTY_FROM ((size_t)1000 << 10)

/* Less than this part of the heap is crumbs, which are not worth a slower call. */
#define NEARLY_FULL_SHARE 32

/* Free memory is in one piece, as near as matters, if one block has this many bytes, this part of
 * it, or half a region. A heap that grows has no untouched end, so it gets by with a smaller part.
 */
#define PIECE_BYTES ((size_t)128 << 10)
#define PIECE_SHARE 3
#define PIECE_SHARE_IF_GROWING 16

/* Whether a part-empty span for each size would go unnoticed. */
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
