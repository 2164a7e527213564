/* A span's life: opened from the store, parked when it is empty, closed when its place is needed;
 * and as a last resort thinned, which gives up the pages that no live slot touches.
 *
 * A thinned span keeps its first page and its other pages' entries, so a CPU that is looking up a
 * live slot never sees a change. */
#ifndef KHEAP_HYBRID_SPANS_H
#define KHEAP_HYBRID_SPANS_H

#include "gaps.h"

/* Efforts, rounded up from what WORKLOAD=bounds meets. */
#define EFFORT_OF_CLOSING ((effort_t)300)
#define EFFORT_OF_LOOKING ((effort_t)50)
#define EFFORT_OF_THINNING_A_SLOT ((effort_t)70)

/* The only span of a class that has none with room: of `most` pages, or as few as `least`. */
INLINE struct span *span_open(struct backend *hybrid, size_t size_class, size_t size, size_t least,
                              size_t most)
{
    struct gap gap = {.least = least * MAP_PAGE, .most = most * MAP_PAGE, .align = MAP_PAGE};
    if (!gap_open(hybrid, &gap))
        return NULL;
    struct span *span = (void *)gap.from;
    page_map_fill(&hybrid->map, page_number(span), gap.size / MAP_PAGE, 0, 1);
    ring_start(&hybrid->tables->ring[size_class], span, gap.size / MAP_PAGE, size_class, size);
    return span;
}

static void span_give_pages(struct backend *hybrid, uintptr_t page, size_t count)
{
    page_map_fill(&hybrid->map, page, count, PAGE_TAGGED, 0);
    gap_close(hybrid, (char *)(page * MAP_PAGE), count * MAP_PAGE);
}

/* A bit for each page that the span still has. */
static uint32_t span_held_pages(struct backend *hybrid, const struct span *span)
{
    uint32_t held = 0;
    for (size_t page = 0; page < span->pages; page++)
        if (page_map_get(&hybrid->map, page_number(span) + page) == (ptrdiff_t)page)
            held |= (uint32_t)1 << page;
    return held;
}

/* The bits of the pages that a slot touches. */
INLINE uint32_t span_pages_of(struct span *span, const char *slot)
{
    size_t offset = (size_t)(slot - (char *)span);
    return ((uint32_t)2 << (offset + span->size - 1) / MAP_PAGE) -
           ((uint32_t)1 << offset / MAP_PAGE);
}

/* Returns how many stretches that made. The span itself may be among them. */
COLD static effort_t span_give_stretches(struct backend *hybrid, struct span *span, uint32_t pages)
{
    struct ring *ring = &hybrid->tables->ring[span->size_class];
    effort_t stretches = 0;
    for (; pages; stretches++) {
        size_t first = lowest_bit(pages), count = lowest_bit(~(pages >> first));
        pages &= pages + ((uint32_t)1 << first);
        ring->pages -= (uint32_t)count;
        span_give_pages(hybrid, page_number(span) + first, count);
    }
    return stretches;
}

/* Vacates a parking place. Returns its span, off its ring, if that is still empty. */
INLINE struct span *span_unpark(struct backend *hybrid, size_t place)
{
    struct hybrid_tables *tables = hybrid->tables;
    struct span *span = tables->parked[place];
    if (!span)
        return NULL;
    tables->parked[place] = NULL;
    hybrid->parked_pages -= span->pages;
    span->parked = false;
    if (!span->next || --span->countdown)
        return NULL;
    struct ring *ring = &tables->ring[span->size_class];
    ring_unlink(ring, span);
    ring->pages -= span->pages;
    return span;
}

/* Returns whether that closed a span. */
static bool span_vacate(struct backend *hybrid, size_t place)
{
    struct span *span = span_unpark(hybrid, place);
    if (span)
        span_give_pages(hybrid, page_number(span), span->pages);
    return span;
}

/* Sees to a span that is no longer full, or is now empty. Returns the effort. */
OUTLINE effort_t span_settle(struct backend *hybrid, struct span *span)
{
    struct hybrid_tables *tables = hybrid->tables;
    if (!span->next) {
        ring_link(&tables->ring[span->size_class], span);
        if ((span->countdown = (uint8_t)(span->capacity - 1 + span->parked)))
            return EFFORT_OF_LOOKING;
    }
    if (unlikely(span->thinned)) {
        ring_unlink(&tables->ring[span->size_class], span);
        uint32_t held = span_held_pages(hybrid, span);
        return (span_give_stretches(hybrid, span, held) + 2) * EFFORT_OF_CLOSING;
    }
    size_t place = tables->parked_turn;
    tables->parked_turn = place + 1 < PARKED_SPANS ? place + 1 : 0;
    bool closed = span_vacate(hybrid, place);
    tables->parked[place] = span;
    hybrid->parked_pages += span->pages;
    span->parked = true;
    span->countdown = 1;
    return closed ? EFFORT_OF_CLOSING + EFFORT_OF_LOOKING : 2 * EFFORT_OF_LOOKING;
}

/* Returns whether it closed any. */
static bool spans_close_parked(struct backend *hybrid, effort_t *effort)
{
    bool closed = false;
    for (size_t place = 0; *effort > 0 && place < PARKED_SPANS; place++)
        if (hybrid->tables->parked[place] && span_vacate(hybrid, place)) {
            closed = true;
            *effort -= EFFORT_OF_CLOSING;
        }
    return closed;
}

/* Worth one try when a quarter is live, and another only if that is sure to free a page. */
INLINE bool span_is_sparse(const struct span *span)
{
    size_t live = span_live_slots(span), pages = (size_t)span->capacity * span->size / MAP_PAGE;
    return !span->parked && span->size < MAP_PAGE &&
           (2 * live + 1 < pages || (!span->thinned && pages > 1 && 4 * live <= span->capacity));
}

/* Returns how many stretches it gave up. The free list is made anew, of the slots that stay. */
static effort_t span_thin(struct backend *hybrid, struct span *span)
{
    struct slot_set listed;
    if (!span_listed_slots(span, hybrid->key, &listed))
        return 0;
    size_t count = slots_in(span->pages, span->size);
    size_t used = min_size(count, (span->pages * MAP_PAGE - span->bump) / span->size);
    uint32_t held = span_held_pages(hybrid, span), needed = 1;
    for (size_t index = 0; index < used; index++) {
        uint32_t pages =
            slot_set_has(&listed, index) ? 0 : span_pages_of(span, span_slot(span, index));
        needed |= pages & ~held ? 0 : pages;
    }

    span->free = NULL;
    span->bump = 0;
    span->thinned = true;
    span->capacity = span->countdown;
    for (size_t index = 0; index < count; index++)
        if ((index >= used || slot_set_has(&listed, index)) &&
            !(span_pages_of(span, span_slot(span, index)) & ~needed)) {
            idle_push(&span->free, hybrid->key, span_slot(span, index));
            span->capacity++;
        }
    return span_give_stretches(hybrid, span, held & ~needed);
}

/* Thins the next sparse span that has pages to give, and returns whether there was one. It turns
 * the rings as it looks, so that the next call goes on where this one stopped. */
COLD static bool spans_thin_next(struct backend *hybrid, effort_t *effort)
{
    struct hybrid_tables *tables = hybrid->tables;
    for (size_t rings = 0; rings < SMALL_CLASS_MAX; rings++) {
        struct ring *ring = &tables->ring[tables->thinning_class++ % SMALL_CLASS_MAX];
        *effort -= EFFORT_OF_LOOKING / 2;
        if (ring->front != NO_SPAN && !span_has_room(ring->front))
            ring_advance(ring);
        struct span *last = ring->front->prev, *span = NULL;
        while (span != last) {
            span = ring->front;
            bool sparse = span_is_sparse(span);
            *effort -= EFFORT_OF_LOOKING;
            if (sparse)
                *effort -= (effort_t)slots_in(span->pages, span->size) * EFFORT_OF_THINNING_A_SLOT +
                           3 * EFFORT_OF_CLOSING;
            if (*effort < 0)
                return false;
            effort_t stretches = sparse ? span_thin(hybrid, span) : 0;
            *effort -= (stretches + (sparse ? 2 : 0)) * EFFORT_OF_CLOSING;
            if (span_has_room(span))
                ring->front = span->next;
            else
                ring_advance(ring);
            if (stretches)
                return true;
        }
    }
    return false;
}

#endif
