/* Walking hybrid's blocks, and deciding whether an address is a live block where the fast path
 * could not. A region is walked from its start: the store walks each row of tagged blocks, and the
 * page map leads through the gaps between the rows.
 *
 * The heap may be damaged, so every link and length is tested before it is followed. */
#ifndef KHEAP_HYBRID_WALK_H
#define KHEAP_HYBRID_WALK_H

#include "thinning.h"

/* Returns whether `address` starts a map page, and `size` bytes from there lie in one region. */
COLD static bool is_readable_gap(struct backend *hybrid, const void *address, size_t size)
{
    struct region *region = checked_region_of(hybrid, address);
    return region && !padding(address, MAP_PAGE) &&
           size < (size_t)(region->end - (const char *)address);
}

/* Returns whether any pointer leads to a plausible span, whose slots can be read safely. */
COLD static bool is_span(struct backend *hybrid, struct span *span)
{
    return is_readable_gap(hybrid, span, SPAN_HEADER) && map_get(hybrid, span) == 0 &&
           span_is_intact(hybrid->view.key, span) && span->pages - 1u < SPAN_PAGES_MAX &&
           span->size_class - 1u < SLOT_CLASSES - 1 && span->size && span->size % GRAIN == 0 &&
           span_used_slots(span) <= min_size(slots_in(span->pages, span->size), SPAN_SLOTS_MAX) &&
           (span->thinned || is_readable_gap(hybrid, span, span->pages * MAP_PAGE));
}

/* Visits the span's slots that lie between `from` and `to`. Returns false if the span is damaged:
 * its header or free list is invalid, a free slot lacks its mark, or the counts do not add up. */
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
        if (live)
            live_slots++;
    }
    bool adds_up = slots == span->capacity && live_slots == span_live_slots(span);
    if (!adds_up)
        note_suspect(hybrid, last_listed);
    return adds_up;
}

/* Walks the run, or the contiguous piece of a span, that starts at `at`. Returns its end, or NULL
 * at damage. */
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

/* A region starts and ends with a row of tagged blocks. Between two rows lie one or more gaps. */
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
    if (live && start == search->block)
        search->found = true;
}

/* Returns whether an address in a span is the start of a slot that may be live. */
INLINE bool may_be_live_slot(struct backend *hybrid, struct span *span, char *block)
{
    return span_is_intact(hybrid->view.key, span) && span_has_used(span, block) &&
           !leads_list(span->free, block) && (size_t)(span_slot(span, 0) - block) % span->size == 0;
}

/* Returns whether an address outside any gap has a live tag. The last bytes of a gap are no tag. */
INLINE bool may_be_live_tagged(struct backend *hybrid, struct region *region, void *block)
{
    return !gap_ends_at(hybrid, block) && is_live_block(region, block);
}

/* A block that holds its mark has almost always been freed, but a program may have copied a freed
 * block's bytes back into a live one. Only a walk can tell the two apart, because what looks like
 * the block's tag may be bytes that a neighbour left behind. */
COLD static inline bool backend_is_live(struct backend *hybrid, struct region *region, void *block)
{
    ptrdiff_t entry = map_get(hybrid, block);
    if (entry <= PAGE_RUN_END)
        return entry <= PAGE_RUN && !padding(block, MAP_PAGE);
    struct span *span = span_at(page_number(block), entry);
    bool may_be_live = entry >= 0 ? may_be_live_slot(hybrid, span, block)
                                  : may_be_live_tagged(hybrid, region, block);
    if (!may_be_live)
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

#endif
