/* hybrid's state. */
#ifndef KHEAP_HYBRID_STATE_H
#define KHEAP_HYBRID_STATE_H

#include "../store/regions.h"
#include "caching.h"
#include "rings.h"

/* A small heap does without these, and without the page map. */
struct hybrid_tables {
    struct ring ring[SLOT_CLASSES];
    size_t parking_turn;
    struct span *parked[];
};

#define TABLES_SIZE (sizeof(struct hybrid_tables) + PARKED_SPANS * sizeof(struct span *))

struct backend_view {
    struct page_map map;
    uint64_t key; /* of the marks, and of any seals */
};

/* Leaves of the page map, by the first page of the first and of the one after the last. */
struct leaf_range {
    uintptr_t from, to;
};

/* What a page map has to cover. */
struct heap_extent {
    struct leaf_range all;  /* the regions lie within this */
    struct stretch longest; /* a region; after a longer one has gone, perhaps not the longest */
    size_t leaves;          /* the sum of those that each region touches */
};

/* A page map that the heap has outgrown is replaced a step at a time: see tables.h. */
struct map_rebuild {
    enum { MAP_CLOSED, MAP_SETTLED, MAP_OUTGROWN, MAP_BLANKING, MAP_MOVING } stage;
    bool has_grown;          /* the heap is more than its first memory */
    struct page_map other;   /* the next one while it is blanked, and then the last */
    size_t done;             /* bytes blanked, or leaves moved */
    struct page_map initial; /* the first, if it and the tables lie in the first memory */
    size_t gaps_outside;     /* spans and runs that the window of `home` does not cover */
    struct heap_extent extent;
};

/* The leaf that was searched for last, as a call asks about the same few pages again and again. A
 * leaf keeps its place for as long as its table is the present one. */
struct recent_leaf {
    uintptr_t last_page; /* or 0 if there is none */
    int8_t *entries;
};

/* Small fields come first, where RISC-V reaches them with short instructions. */
struct backend {
    struct backend_view view;
    size_t small_limit;           /* sizes below it have a ring: 0 without tables */
    struct hybrid_tables *tables; /* or NULL */
    size_t settled_window;        /* the map's, or 0 while leaves are moving in */
    size_t buckets_taken;
    struct store store;
    struct map_rebuild rebuild;
    struct recent_leaf recent;
    uint8_t broken_streaks;
    uint8_t streak[BIN_COUNT]; /* twice the run so far, plus 1 while its latest block is live */
};

#include "../store/sweep.h"

INLINE uint64_t backend_key(const struct backend_view *view)
{
    return view->key;
}

INLINE void *as_reserved(struct backend *hybrid, void *payload)
{
    struct block *block = block_of(payload);
    block->state = reserved_state(hybrid->view.key, block);
    disown_tag_of(hybrid->view.key, payload_of(block_after(block)) - GRAIN);
    return payload;
}

INLINE bool backend_is_cached(struct backend *hybrid)
{
    return hybrid->small_limit;
}

HELPER void *backend_reserve(struct backend *hybrid, size_t size, size_t align)
{
    void *payload = store_take_aligned(&hybrid->store, units_for(size), align);
    return payload ? as_reserved(hybrid, payload) : NULL;
}

HELPER void *backend_reserve_outside(struct backend *hybrid, size_t size,
                                     const struct stretch avoided[2])
{
    void *payload = store_take_outside(&hybrid->store, size, avoided);
    return payload ? as_reserved(hybrid, payload) : NULL;
}

HELPER void backend_unreserve(struct backend *hybrid, void *reserved)
{
    if (store_trusts_tag(&hybrid->store, block_of(reserved)))
        store_give(&hybrid->store, block_of(reserved));
}

HELPER bool backend_is_reserved(struct backend *hybrid, void *reserved, size_t size)
{
    return is_block_in(hybrid, block_of(reserved)) &&
           is_reserved_tag(hybrid->view.key, block_of(reserved)) &&
           payload_size(block_of(reserved)) >= size;
}

#endif
