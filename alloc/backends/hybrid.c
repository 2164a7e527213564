/* The general heap: spans for the small sizes that are common, the store for everything else.
 *
 * This file holds the two policies: when a size gets a span, and at which end of a free block a
 * large one is cut. Both are learnt as the heap runs. */
#include "spans_check.h"
#include "store.h"

#ifndef COMMON_AFTER
#define COMMON_AFTER 16
#endif
#ifndef THRIFTY_CLASS_MAX
#define THRIFTY_CLASS_MAX 4
#endif
#ifndef ROOMY_SLOTS
#define ROOMY_SLOTS 16
#endif
#ifndef LARGE_UNITS
#define LARGE_UNITS 512
#endif

#define TURNOVER_MAX 16

struct backend {
    struct store store;
    size_t half_units;
    uint8_t demand[CLASS_COUNT];
    int8_t turnover[BIN_COUNT];
};

#include "tagged.h"

static size_t span_pages(size_t size_class, size_t slots)
{
    return (size_class * GRAIN * slots + SPAN_PAGE - 1) / SPAN_PAGE;
}

static void note_span(struct backend *hybrid, struct span *span, size_t pages, bool open)
{
    int8_t *notes = note_at(region_of(hybrid, span)->notes, span, BACKEND_NOTE_SHIFT);
    for (size_t page = 0; page < pages; page++)
        notes[page] = open ? (int8_t)page : BACKEND_NOTE_BLANK;
}

OUTLINE struct span *carve_span(struct backend *hybrid, size_t size_class)
{
    bool roomy = store_search(&hybrid->store, hybrid->half_units);
    size_t pages = roomy ? min_size(span_pages(size_class, ROOMY_SLOTS), 8) : 1;
    struct span *span = NULL;
    if (roomy || size_class <= THRIFTY_CLASS_MAX)
        span = store_take_aligned(&hybrid->store, pages * SPAN_PAGE / GRAIN, SPAN_PAGE);
    if (!span) {
        hybrid->demand[size_class] = 0;
        return NULL;
    }
    block_of(span)->state = BLOCK_RESERVED;
    *span = (struct span){.size_class = (uint8_t)size_class};
    span->bump = (uint16_t)(span_capacity(span) * slot_size(span));
    note_span(hybrid, span, pages, true);
    return span;
}

static inline struct span *backend_open_span(struct backend *hybrid, size_t size_class)
{
    if (hybrid->demand[size_class] >= COMMON_AFTER)
        return carve_span(hybrid, size_class);
    hybrid->demand[size_class]++;
    return NULL;
}

static inline void backend_close_span(struct backend *hybrid, struct span *span)
{
    note_span(hybrid, span, block_of(span)->units * GRAIN / SPAN_PAGE, false);
    store_give(&hybrid->store, block_of(span));
}

static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    return store_need(size, align);
}

static void backend_add(struct backend *hybrid, struct region *region)
{
    store_add(&hybrid->store, region);
    hybrid->half_units += (size_t)(region->end - region->start) / GRAIN / 2;
}

static void backend_extend(struct backend *hybrid, struct region *region, char *old_end)
{
    store_extend(&hybrid->store, region, old_end);
}

OUTLINE void *take_large(struct backend *hybrid, size_t units)
{
    struct block *block = store_find(&hybrid->store, units);
    if (!block)
        return NULL;
    int8_t *turnover = &hybrid->turnover[bin_for(units)];
    bool short_lived = *turnover > 0;
    if (*turnover > -TURNOVER_MAX)
        --*turnover;
    if (short_lived)
        return store_cut_high(&hybrid->store, block, units);
    return store_cut_low(&hybrid->store, block, units);
}

static inline void *backend_alloc(struct backend *hybrid, size_t size, size_t align)
{
    struct store *store = &hybrid->store;
    size_t units = units_for(size);
    if (unlikely(align > GRAIN))
        return store_take_aligned(store, units, align);
    if (unlikely(units >= LARGE_UNITS))
        return take_large(hybrid, units);
    struct block *block = store_find(store, units);
    return block ? store_cut_low(store, block, units) : NULL;
}

static inline void backend_free(struct backend *hybrid, void *payload)
{
    struct block *block = block_of(payload);
    if (unlikely(block->units >= LARGE_UNITS)) {
        int8_t *turnover = &hybrid->turnover[bin_for(block->units)];
        if (*turnover < TURNOVER_MAX)
            *turnover += 2;
    }
    store_give(&hybrid->store, block);
}

static inline bool backend_resize(struct backend *hybrid, void *block, size_t size)
{
    return store_resize(&hybrid->store, block_of(block), units_for(size));
}

static bool backend_walk(struct backend *hybrid, struct region *region, struct walk *walk)
{
    return store_walk(hybrid, region, walk, span_walk);
}
