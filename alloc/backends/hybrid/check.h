/* Checking hybrid's rings and parked spans, and whether a block could be freed without following a
 * damaged link. Nothing in the heap is trusted before it is tested. That includes the tables, which
 * are blocks too, so an overflow can reach them. */
#ifndef KHEAP_HYBRID_CHECK_H
#define KHEAP_HYBRID_CHECK_H

#include "walk.h"

#define BACKEND_CHECKS 1

/* Returns whether a class's ring is intact. The loop ends even if the links form a cycle that
 * misses the front, because the span at which that cycle closes has the wrong `prev`. */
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

/* Returns whether the store could take these whole pages back. On a side where they touch another
 * gap there is no tag to test. */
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
