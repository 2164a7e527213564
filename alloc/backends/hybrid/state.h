/* hybrid's state, and the blocks that it reserves for itself.
 *
 * `struct backend` is part of the heap's own structure, so every heap pays for it. The larger
 * *tables* are two blocks of the store: `struct hybrid_tables`, which has the rings, and the page
 * map. A small heap does without them, and then has only tagged blocks. */
#ifndef KHEAP_HYBRID_STATE_H
#define KHEAP_HYBRID_STATE_H

#include "../store/regions.h"
#include "caching.h"
#include "rings.h"

struct hybrid_tables {
    struct ring ring[SLOT_CLASSES];
    size_t parking_turn; /* the index in `parked` that was filled last; it counts down and wraps */
    struct span *parked[]; /* PARKED_SPANS of them, each of which may be NULL */
};

#define TABLES_SIZE (sizeof(struct hybrid_tables) + PARKED_SPANS * sizeof(struct span *))

/* A view is all that backend_find needs. With many CPUs, each cache has a copy. */
struct backend_view {
    struct page_map map;
    uint64_t key; /* the key of the marks, and of any seals and canaries */
};

/* A range of whole leaves of the page map, as page numbers. `to` is just past the end. */
struct leaf_range {
    uintptr_t from, to;
};

/* The extent is the memory that a page map has to cover. It is kept up to date as regions change,
 * so that planning a map needs no walk over them. */
struct heap_extent {
    struct leaf_range all; /* every region lies within this */
    struct heap_stretch
        longest;   /* the largest region, or perhaps a smaller one after that has gone */
    size_t leaves; /* the leaves that each region touches, summed over the regions */
};

/* The stages of rebuilding the page map, which tables.h describes. Their order matters. */
enum map_stage {
    MAP_CLOSED,   /* backend_open has not been called, so no tables may be made yet */
    MAP_SETTLED,  /* there is nothing to do */
    MAP_OUTGROWN, /* a new table is due */
    MAP_BLANKING, /* the new table has been reserved, and is being blanked */
    MAP_MOVING    /* the new table is in use, and the old one's leaves are moving in */
};

struct map_rebuild {
    enum map_stage stage;
    bool has_grown;        /* the heap has changed size since it got its first memory */
    struct page_map other; /* the new map while it is being blanked, and after that the old one */
    size_t done;           /* the bytes blanked so far, or the leaves moved */

    /* A map that was made before the heap grew lies in the first memory, as do the rings. That map
     * is kept as `initial`, so that the heap can go back to it: see move_tables.h. If there was no
     * such map, this is all zero. */
    struct page_map initial;
    size_t gaps_outside; /* the spans and runs that the window of `initial` does not cover */
    struct heap_extent extent;
};

/* The leaf that was searched for last is remembered, because a call asks about the same few pages
 * again and again. A leaf does not move for as long as its table is the one in use. */
struct recent_leaf {
    uintptr_t last_page; /* the number of the leaf's last page, or 0 if none is remembered */
    int8_t *entries;
};

/* The fields before `store` lead to the tables, so kheap_check has to trust them. It may trust only
 * the first hundred bytes, as docs/hardening.md says. RISC-V also reaches those most cheaply. */
struct backend {
    struct backend_view view;
    size_t small_limit; /* requests below this size have a ring; 0 while there is no page map */
    struct hybrid_tables *tables; /* NULL in a small heap */
    size_t settled_window;        /* view.map.window, or 0 while leaves are moving in */
    size_t buckets_taken;         /* how many buckets of view.map have a key */
    struct recent_leaf recent;
    struct store store;
    struct map_rebuild rebuild;
    uint8_t broken_streaks; /* lifetimes.h explains this field and the next */
    uint8_t streak[BIN_COUNT];
};

_Static_assert(offsetof(struct backend, store) <= 100, "no more than this is trusted");

#include "../store/sweep.h"

INLINE uint64_t backend_key(const struct backend_view *view)
{
    return view->key;
}

/* Makes a live block of the store a reserved one, which no walk visits and no user can free. */
INLINE void *as_reserved(struct backend *hybrid, void *payload)
{
    struct block *block = block_of(payload);
    block->state = reserved_state(hybrid->view.key, block);
    disown_tag_of(hybrid->view.key, payload_of(block_after(block)) - GRAIN);
    return payload;
}

INLINE bool backend_allows_caches(struct backend *hybrid)
{
    return hybrid->small_limit;
}

HELPER void *backend_reserve(struct backend *hybrid, size_t size, size_t align)
{
    void *payload = store_take_aligned(&hybrid->store, units_for(size), align);
    return payload ? as_reserved(hybrid, payload) : NULL;
}

HELPER void *backend_reserve_outside(struct backend *hybrid, size_t size,
                                     const struct heap_stretch avoided[2])
{
    void *payload = backend_alloc_outside(hybrid, size, avoided);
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
