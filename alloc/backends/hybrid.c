/* The general heap: spans for the small sizes that are common, the store for everything else.
 *
 * This file holds the two policies, both learnt as the heap runs: which sizes get spans and how
 * long, and at which end of a free block a large one is cut. */
#include "parts/spans_check.h"
#include "parts/store.h"

/* A size is common once this many blocks of it have been asked for. */
#define COMMON_AFTER (KHEAP_SMP ? 2 : 8)

/* Up to this class, the header saved outweighs a part-empty span even when memory is short. */
#define TINY_CLASS 4

/* How much of the heap is free when there is plenty. Spans that spare a lock are worth more. */
#define PLENTY_SIXTEENTHS (KHEAP_SMP ? 8 : 12)

#define FIRST_SPAN_PAGES_MAX 8
#define SPAN_PAGES_MAX 16

/* Lifetimes are watched where a hole would be costly: for blocks over 4 KiB that are cut from a
 * free block of 128 KiB or more. A bin's blocks are short-lived once several in a row have each
 * been freed before the next was cut. */
#define WATCHED_UNITS (((size_t)4 << 10) / GRAIN)
#define WIDE_UNITS (((size_t)128 << 10) / GRAIN)
#define SHORT_LIVED_AFTER ((size_t)3)
#define STREAK_COUNT 128

_Static_assert(SPAN_PAGES_MAX <= UINT16_MAX / SPAN_PAGE, "a span's bump is 16 bits");
_Static_assert(STREAK_COUNT >= BIN_COUNT, "each bin has a streak");

struct backend {
    struct store store;
    uint8_t streak[STREAK_COUNT]; /* twice the run so far, plus 1 while its latest block is live */
};

#include "parts/tagged.h"

/* The length of a class's next span, or 0 for none. It is a fraction of what the class holds
 * already, which bounds the waste. Memory is spent on speed only while there is plenty: then even a
 * class with few blocks gets 16 slots or so. The last of the memory is left to the store, which can
 * use the gaps between spans. */
INLINE size_t pages_for(struct backend *hybrid, const struct ring *ring, size_t size_class)
{
    size_t free = hybrid->store.free_units * GRAIN, sixteenth = heap_bytes(hybrid) / 16;
    size_t pages = ring->pages / 4, sixteen_slots = 16 * size_class * GRAIN / SPAN_PAGE;
    if (heap_can_grow(hybrid) || free >= PLENTY_SIXTEENTHS * sixteenth)
        pages = max_size(ring->pages / 2, min_size(sixteen_slots + 2, FIRST_SPAN_PAGES_MAX));
    else if (free < sixteenth || (size_class > TINY_CLASS && pages <= sixteen_slots))
        return 0;
    return min_size(pages + !pages, min_size(most_pages(size_class), SPAN_PAGES_MAX));
}

INLINE int8_t *notes_of(struct backend *hybrid, struct span *span)
{
    return note_at(region_of(hybrid, span)->notes, span, BACKEND_NOTE_SHIFT);
}

INLINE bool backend_wants_span(struct ring *ring)
{
    if (ring->demand >= COMMON_AFTER)
        return true;
    ring->demand++;
    return false;
}

INLINE struct span *backend_open_span(struct backend *hybrid, struct ring *ring, size_t size_class)
{
    size_t pages = pages_for(hybrid, ring, size_class);
    struct span *span =
        pages ? store_take_aligned(&hybrid->store, pages * SPAN_PAGE / GRAIN, SPAN_PAGE) : NULL;
    if (!span) {
        ring->demand = 0;
        return NULL;
    }
    block_of(span)->state = BLOCK_RESERVED;
    int8_t *notes = notes_of(hybrid, span);
    do
        notes[pages - 1] = (int8_t)(pages - 1);
    while (--pages);
    return span;
}

INLINE void backend_close_span(struct backend *hybrid, struct span *span)
{
    /* Volatile, as a call to memset would cost more than these few bytes. */
    volatile int8_t *note = notes_of(hybrid, span), *end = note + span_pages(span);
    do
        *note++ = BACKEND_NOTE_BLANK;
    while (note != end);
    store_give(&hybrid->store, block_of(span));
}

/* Short-lived blocks go to the high end, so that the holes they leave join the free block again
 * instead of lying between long-lived ones. The tag keeps the bin until the block is freed. */
OUTLINE NEVER_NULL void *cut_by_lifetime(struct backend *hybrid, struct block *block, size_t units)
{
    size_t bin = bin_for(units), streak = hybrid->streak[bin];
    streak = streak % 2 ? 0 : min_size(streak, 2 * SHORT_LIVED_AFTER);
    hybrid->streak[bin] = (uint8_t)(streak + 1);
    size_t lead = streak == 2 * SHORT_LIVED_AFTER ? lead_for_high_end(block, units) : 0;
    void *payload = store_cut(&hybrid->store, block, lead, units);
    block_of(payload)->bin = (uint8_t)bin;
    return payload;
}

INLINE void *backend_alloc(struct backend *hybrid, size_t size, size_t align)
{
    struct store *store = &hybrid->store;
    size_t units = units_for(size);
    if (unlikely(align > GRAIN))
        return store_take_aligned(store, units, align);
    struct block *block = store_find(store, units);
    if (unlikely(!block))
        return NULL;
    if (units_of(block) >= WIDE_UNITS && units > WATCHED_UNITS)
        return cut_by_lifetime(hybrid, block, units);
    return store_cut_low(store, block, units);
}

INLINE void backend_free(struct backend *hybrid, void *payload)
{
    struct block *block = block_of(payload);
    if (unlikely(block->bin)) {
        uint8_t *streak = &hybrid->streak[block->bin % STREAK_COUNT];
        *streak += *streak % 2;
    }
    store_give(&hybrid->store, block);
}

static inline bool backend_resize(struct backend *hybrid, void *block, size_t size)
{
    return store_resize(&hybrid->store, block_of(block), units_for(size));
}

/* A heap that grew by single pages would never have room for a span. */
static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    bool is_small = size <= SLOT_MAX && align <= GRAIN;
    return is_small ? (SPAN_PAGES_MAX + 2) * SPAN_PAGE : store_need(size, align);
}

static void backend_add(struct backend *hybrid, struct region *region)
{
    store_add(&hybrid->store, region);
}

static void backend_extend(struct backend *hybrid, struct region *region, char *old_end)
{
    store_extend(&hybrid->store, region, old_end);
}

static bool backend_walk(struct backend *hybrid, struct region *region, struct walk *walk)
{
    return store_walk(hybrid, region, walk, span_walk);
}
