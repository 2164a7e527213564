/* Walking hybrid's blocks, checking its tables, and settling whether an address is a live block.
 * Nothing in the heap is trusted before it is tested, the tables included: they are blocks too. */
#ifndef KHEAP_HYBRID_CHECK_H
#define KHEAP_HYBRID_CHECK_H

#include "thinning.h"

#define BACKEND_CHECKS 1

/* Whether `address` starts a page, and so many bytes from there could be read. */
COLD static bool is_readable_gap(struct backend *hybrid, const void *address, size_t size)
{
    struct region *region = checked_region_of(hybrid, address);
    return region && !padding(address, MAP_PAGE) &&
           size < (size_t)(region->end - (const char *)address);
}

COLD static bool is_span(struct backend *hybrid, struct span *span)
{
    return is_readable_gap(hybrid, span, SPAN_HEADER) && map_get(hybrid, span) == 0 &&
           span_is_intact(hybrid->view.key, span) && span->pages - 1u < SPAN_PAGES_MAX &&
           span->size_class - 1u < SLOT_CLASSES - 1 && span->size && span->size % GRAIN == 0 &&
           span_used_slots(span) <= min_size(slots_in(span->pages, span->size), SPAN_SLOTS_MAX) &&
           (span->thinned || is_readable_gap(hybrid, span, span->pages * MAP_PAGE));
}

/* Visits the slots from `from` to `to`, which are pages of the span. */
COLD static bool span_walk(struct backend *hybrid, struct span *span, char *from, char *to,
                           struct walk *walk)
{
    struct slot_set unlisted;
    if (!is_span(hybrid, span) || !span_unlisted_slots(hybrid, span, &unlisted))
        return false;
    const void *last_listed = regions_of(hybrid)->suspect;
    uint32_t held = span_held_pages(hybrid, span);
    size_t used = span_used_slots(span), slots = 0, live_slots = 0;
    if (used + span->unused > slots_in(span->pages, span->size))
        return false;
    for (size_t index = used + span->unused; index--;) {
        char *slot = span_slot(span, index);
        bool live = index < used && unlisted.word[index / WORD_BITS] >> index % WORD_BITS & 1;
        if (span_pages_of(span, slot) & ~held)
            continue;
        if (slot >= from && slot + span->size <= to)
            walk->visit(walk, slot, span->size, live);
        if (index < used && !live && !has_idle_mark(hybrid->view.key, slot))
            return false;
        slots++;
        live_slots += live;
    }
    bool adds_up = slots == span->capacity && live_slots == span_live_slots(span);
    if (!adds_up)
        note_suspect(hybrid, last_listed);
    return adds_up;
}

/* Walks the run, or the stretch of a span, that starts at `at`. Returns its end, or NULL. */
COLD static char *gap_walk(struct backend *hybrid, char *at, struct walk *walk)
{
    ptrdiff_t entry = map_get(hybrid, at);
    size_t size = entry <= PAGE_RUN ? run_size(entry) : 0;
    while (entry >= 0 && map_get(hybrid, at + size) == entry + (ptrdiff_t)(size / MAP_PAGE))
        size += MAP_PAGE;
    if (!size || !is_run_size(size) || !is_readable_gap(hybrid, at, size))
        return NULL;
    if (entry < 0)
        walk->visit(walk, at, size, true);
    else if (!span_walk(hybrid, span_at(page_number(at), entry), at, at + size, walk))
        return NULL;
    return at + size;
}

static bool skip_reserved(struct backend *hybrid, struct block *block, struct walk *walk)
{
    (void)hybrid, (void)block, (void)walk;
    return true;
}

/* Rows and gaps take turns, and a row comes first and last. */
COLD static bool backend_walk(struct backend *hybrid, struct region *region, struct walk *walk)
{
    for (char *at = region->start; true;) {
        struct block *fence = store_walk_row(hybrid, region, row_at(at), walk, skip_reserved);
        if (!fence || fence == fence_at(region->end))
            return fence;
        at = payload_of(fence);
        do
            at = gap_walk(hybrid, at, walk);
        while (at && gap_starts_at(hybrid, at));
        if (!at)
            return false;
    }
}

COLD HELPER void backend_visit_free_slots(struct backend *hybrid, struct walk *walk)
{
    for (size_t size_class = 0; hybrid->tables && size_class < SLOT_CLASSES; size_class++) {
        struct span *front = ring_span_with_room(hybrid, &hybrid->tables->ring[size_class]);
        for (struct span *span = front; span != NO_SPAN && span_is_trusted(hybrid, span);
             span = span->next == front ? NO_SPAN : span->next)
            for (size_t left = span->capacity - span_live_slots(span); left; left--)
                walk->visit(walk, (char *)span, span->size, false);
    }
}

struct live_search {
    struct walk walk;
    const char *block;
    bool found;
};

COLD static void note_if_live(struct walk *walk, char *start, size_t size, bool live)
{
    (void)size;
    struct live_search *search = CONTAINER_OF(walk, struct live_search, walk);
    search->found |= live && start == search->block;
}

/* A block with its mark has been freed, unless freed bytes were copied back into it. Only a walk
 * can tell, as what looks like its tag may be the leavings of a neighbour. */
COLD static inline bool backend_is_live(struct backend *hybrid, struct region *region, void *block)
{
    ptrdiff_t entry = map_get(hybrid, block);
    if (entry <= PAGE_RUN_END)
        return entry <= PAGE_RUN && !padding(block, MAP_PAGE);
    struct span *span = span_at(page_number(block), entry);
    if (entry >= 0 ? !span_is_intact(hybrid->view.key, span) || !span_has_used(span, block) ||
                         leads_list(span->free, block) ||
                         (size_t)(span_slot(span, 0) - (char *)block) % span->size
                   : gap_ends_at(hybrid, block) || !is_live_block(region, block))
        return false;
    if (!has_idle_mark(hybrid->view.key, block))
        return true;
    struct live_search search = {{note_if_live, 0}, block, false};
    if (entry >= 0)
        span_walk(hybrid, span, block, (char *)block + span->size, &search.walk);
    else
        backend_walk(hybrid, region, &search.walk);
    return search.found;
}

/* A cycle that misses the front cannot pass: the span at which it closes has the wrong `prev`. */
COLD static bool ring_check(struct backend *hybrid, size_t size_class)
{
    struct span *front = hybrid->tables->ring[size_class].front, *span = front;
    note_suspect(hybrid, hybrid->tables);
    if (front == NO_SPAN)
        return true;
    if (!is_span(hybrid, front))
        return false;
    do {
        note_suspect(hybrid, span);
        if (span->size_class != size_class || class_of_size(span->size) != size_class ||
            !is_span(hybrid, span->next) || span->next->prev != span)
            return false;
    } while ((span = span->next) != front);
    return true;
}

/* Whether the store could take these whole pages back. Beside another gap there is no tag. */
COLD static bool gap_can_close(struct backend *hybrid, char *from, size_t size)
{
    char *to = from + size;
    return store_can_merge(hybrid, &hybrid->store,
                           gap_ends_at(hybrid, from) ? NULL : fence_at(from),
                           gap_starts_at(hybrid, to) ? NULL : row_at(to));
}

COLD static bool span_can_close(struct backend *hybrid, struct span *span)
{
    if (!is_span(hybrid, span) ||
        (span->next && !(is_span(hybrid, span->next) && is_span(hybrid, span->prev))))
        return false;
    if (!span->thinned)
        return gap_can_close(hybrid, (char *)span, span->pages * MAP_PAGE);
    for (uint32_t held = span_held_pages(hybrid, span); held; held &= held - 1)
        if (!gap_can_close(hybrid, (char *)span + lowest_bit(held) * MAP_PAGE, MAP_PAGE))
            return false;
    return true;
}

COLD HELPER bool backend_can_take_back(struct backend *hybrid, void *block)
{
    ptrdiff_t entry = map_get(hybrid, block);
    if (entry >= 0)
        return span_can_close(hybrid, span_at(page_number(block), entry));
    if (entry <= PAGE_RUN)
        return gap_can_close(hybrid, block, run_size(entry));
    struct block *tag = block_of(block);
    return is_whole_block_in(hybrid, tag) &&
           store_can_merge(hybrid, &hybrid->store, tag, block_after(tag));
}

COLD HELPER bool backend_can_merge_idle(struct backend *hybrid)
{
    for (size_t place = PARKED_SPANS; hybrid->tables && place--;)
        if (hybrid->tables->parked[place] && !span_can_close(hybrid, hybrid->tables->parked[place]))
            return false;
    return true;
}

COLD static bool backend_check(struct backend *hybrid, const struct walk *walk)
{
    struct hybrid_tables *tables = hybrid->tables;
    bool intact = store_check(hybrid, &hybrid->store, walk->tally);
    for (size_t size_class = 0; tables && size_class < SLOT_CLASSES; size_class++)
        intact = intact && ring_check(hybrid, size_class);
    for (size_t place = PARKED_SPANS; tables && place--;)
        intact = intact && (!tables->parked[place] || is_span(hybrid, tables->parked[place]));
    return intact && (!tables || tables->parking_turn <= PARKED_SPANS);
}

#endif
