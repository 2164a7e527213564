/* hybrid's state, and what its page map says. */
#ifndef KHEAP_HYBRID_STATE_H
#define KHEAP_HYBRID_STATE_H

#include "../shortcuts.h"
#include "spans.h"
#include "../store/regions.h"

/* A page from 0 up is in a span, that many pages after its start. The others: */
enum {
    PAGE_TAGGED = -2,  /* in a row, with the 16 bytes before it; or inside a run */
    PAGE_RUN_END = -3, /* the last of a run's several pages */
    PAGE_RUN = -4,     /* the first of a run of SMALL_CLASS_MAX; each further class is 1 less */
};

#define RUN_CLASS_MAX (SMALL_CLASS_MAX + (size_t)(PAGE_RUN - INT8_MIN))

/* In the `bin` of a reserved block: it holds a table or a cache. Otherwise it is a recent block. */
#define BIN_OF_TABLE 0xff

/* Recent blocks have a list for each small length, share some for the others, and runs have one for
 * each number of pages. */
#define RECENT_SMALL_LISTS (SMALL_CLASS_MAX + 2)
#define RECENT_FIRST_RUNS (RECENT_SMALL_LISTS + SHARED_LISTS)
#define RECENT_LISTS (RECENT_FIRST_RUNS + QUICK_SIZE_MAX / MAP_PAGE)

struct recent_list {
    struct idle_block *first;
    uint16_t units, turned_away; /* of its blocks; of the last that it had no room for */
    uint8_t depth, room;
};

_Static_assert(BIN_COUNT + CLASS_COUNT <= BIN_OF_TABLE, "a tag can tell all three apart");

/* All that keeps blocks idle. A small heap does without. */
struct hybrid_tables {
    struct ring ring[CLASS_COUNT];
    struct recent_list recent[RECENT_LISTS];
    struct span *parked[PARKED_SPANS];
    size_t parked_turn, recent_turn, thinning_class;
};

/* Small fields come first, where RISC-V reaches them with short instructions. */
struct backend {
    struct page_map map;
    size_t small_limit;                 /* sizes below it have a ring: 0 without tables */
    struct hybrid_tables *tables;       /* or NULL, as the map then is */
    uint64_t key;                       /* of the idle marks */
    size_t recent_blocks, recent_units; /* that the lists have depth for */
    size_t parked_pages;
    size_t span_retry_units; /* after a search in vain, no span is tried with less free */
    bool shortcuts_open;
    bool map_is_short;   /* it should be made anew */
    bool renewal_is_due; /* and there has been no try since the heap last changed */
    size_t mapped_bytes; /* of the heap, when it last was */
    struct store store;
    uint8_t broken_streaks;
    uint8_t streak[BIN_COUNT]; /* twice the run so far, plus 1 while its latest block is live */
};

INLINE size_t run_size(ptrdiff_t entry)
{
    return large_class_size(SMALL_CLASS_MAX + (size_t)(PAGE_RUN - entry));
}

/* Whether the page just beside a row or a gap is in a span or a run. */
INLINE bool is_gap_entry(ptrdiff_t entry)
{
    return entry != PAGE_TAGGED && entry != PAGE_UNKNOWN;
}

#define PLENTY_FROM ((size_t)1000 << 10)
#define PLENTY_TABLES ((size_t)8 << 10)

/* Whether a part-empty span for each common size would go unnoticed: in a large heap that is three
 * quarters free, or a smaller one that is nearly empty. */
INLINE bool has_plenty(struct backend *hybrid)
{
    size_t total = heap_bytes(hybrid), used = total - hybrid->store.free_units * GRAIN;
    return used <= (total >= PLENTY_FROM ? total / 4 : total / 16 + PLENTY_TABLES);
}

/* Room for the heap's own use, which no walk visits. NULL if there is none. */
static void *hybrid_reserve(struct backend *hybrid, size_t size, size_t align)
{
    void *table = store_take_aligned(&hybrid->store, units_for(size), align);
    if (table) {
        block_of(table)->state = BLOCK_RESERVED;
        block_of(table)->bin = BIN_OF_TABLE;
    }
    return table;
}

static void hybrid_unreserve(struct backend *hybrid, void *table)
{
    store_give(&hybrid->store, block_of(table));
}

#endif
