/* Cutting free memory out of the heap, so that it can go back to the page allocator.
 *
 *   before   | record | blocks | free stretch ................................. | blocks | bitmap |
 *                                            ^ from      ^ to
 *   after    | record | blocks | .. | bitmap |  the cut  | record | ........... | blocks | bitmap |
 *
 * A cut starts and ends at grant boundaries (see regions/boundaries.h) inside a free stretch. A
 * back end can give up memory only at the top of a region, so a cut from the middle takes two
 * steps. First the region is split at `to`, and the upper part gets a record of its own. Then the
 * lower part shrinks. Each part inherits its share of the bitmap of boundaries.
 *
 * core_plan_cut finds what could go, and changes nothing. core_make_cut takes it out, and lists it
 * as *surplus* for the caller to release once it has dropped the lock. */
#ifndef KHEAP_CUT_H
#define KHEAP_CUT_H

#include "blocks.h"

/* The bytes of a stretch that must lie above a cut: room for the upper record, and for what
 * backend_split is promised. */
#define CUT_CLEARANCE (4 * GRAIN + CORE_RECORD_SIZE)

/* One cut takes at most this many grants, which bounds its time. */
#define GRANTS_PER_CUT 8

struct region_cut {
    struct region_record *record;
    char *stretch; /* the free stretch that it lies in; NULL if it is not known to be free */
    /* These are offsets from the record's base. Both are grant boundaries, or `to` is the record's
     * size. They are equal if nothing can be cut. */
    size_t from, to;
};

/* Memory that has left the heap and waits to be released. The list's nodes are kept in that memory
 * itself. Each field takes only the first half of a grain, because a block that was freed there has
 * its mark (see backends/idle.h) in the second half. */
struct MAY_ALIAS surplus_piece {
    _Alignas(GRAIN) struct surplus_piece *next;
    _Alignas(GRAIN) char *start;
    _Alignas(GRAIN) size_t size;
};

COLD static void surplus_push(struct surplus_piece **list, char *start, size_t size)
{
    struct surplus_piece *node = (void *)(start + padding(start, GRAIN));
    node->next = *list;
    node->start = start;
    node->size = size;
    *list = node;
}

/* Whether `trim_from_top` keeps a record's memory from going back, because the heap has more memory
 * right above it. */
COLD static bool core_is_held_down(struct core *core, const struct region_record *record)
{
    return core->from_top && core_overlaps(core, regions_top(record), 1);
}

/* The lowest boundary below `to` at which a cut can start, if all is free from `stretch` on; or
 * `to` if there is none. The region's new end must leave either nothing of the stretch, or enough
 * for a free block. */
COLD static size_t core_lowest_cut(struct core *core, struct region_record *record, char *stretch,
                                   size_t to)
{
    if (!record->kept && stretch <= record->region.start + GRAIN)
        return 0; /* nothing lies below the stretch, so the record itself can go too */
    size_t boundary = (size_t)(stretch - record->base) - 1;
    char *end;
    do {
        boundary = boundaries_find(core_regions(core), record, boundary + 1, to, FIRST_BOUNDARY);
        end = core_end_for(core, record, boundary);
    } while (boundary < to && end != stretch && is_below(end, stretch + 2 * GRAIN));
    return boundary;
}

/* Finds the largest cut that can be made in a free stretch, and returns its bytes. If it returns 0,
 * *cut may not have been written. */
COLD static size_t core_plan_cut(struct core *core, struct heap_stretch stretch,
                                 struct region_cut *cut)
{
    struct region_record *record = regions_record(region_of(&core->backend, stretch.start));
    size_t start = (size_t)(stretch.start - record->base), to = record->size;
    bool is_last = stretch.start + stretch.size + GRAIN >= record->region.end;
    if (is_last) {
        if (core_is_held_down(core, record))
            return 0;
    } else {
        /* Blocks lie above the stretch, so the region would have to be split below them. */
        if (core->from_top)
            return 0;
        size_t limit = start + stretch.size - CUT_CLEARANCE + 1;
        to = boundaries_find(core_regions(core), record, start, limit, LAST_BOUNDARY);
        if (to == limit)
            return 0;
    }
    size_t from = core_lowest_cut(core, record, stretch.start, to);
    *cut = (struct region_cut){record, stretch.start, from, to};
    return to - from;
}

/* Divides the top of a cut into the pieces that `release` will be given: each is a grant or, with
 * `release_pages`, one range of pages. It lists their starts from the highest down, until they hold
 * `most` bytes, and returns how many there are. */
COLD static size_t core_list_pieces(struct core *core, const struct region_cut *cut, size_t most,
                                    size_t starts[GRANTS_PER_CUT])
{
    struct regions *regions = core_regions(core);
    size_t count = 0, start = cut->to;
    while (count < GRANTS_PER_CUT && start > cut->from && cut->to - start < most) {
        /* The piece starts at the last boundary below `limit`. Where every page has one, the limit
         * is lowered so that a single piece holds all that is wanted. */
        size_t limit = start;
        if (regions_go_by_pages(regions))
            limit -= min_size(most, start - cut->from) - 1;
        if (BACKEND_EXTENDS)
            start = boundaries_find(regions, cut->record, cut->from, limit, LAST_BOUNDARY);
        else
            start = 0; /* the region is a single grant */
        starts[count++] = start;
    }
    return count;
}

/* Makes a new region of all that lies above the cut, and returns its record. The caller must give
 * both parts their bitmaps. */
COLD static struct region_record *core_split(struct core *core, const struct region_cut *cut)
{
    struct region_record *lower = cut->record;
    size_t upper_size = lower->size - cut->to;
    core_set_size(core, lower, cut->to);
    struct region_record *upper = core_new_record(core, lower->base + cut->to, 0, 0, REGION_MAX);
    core_set_size(core, upper, upper_size);
    backend_split(&core->backend, cut->stretch, lower->region.end, upper->region.start);
    return upper;
}

/* Lowers the record's top to each of the `starts` in turn, for as long as the back end agrees, and
 * returns how many pieces have gone. A start of 0 takes the whole record out of the heap. */
COLD static size_t core_shrink(struct core *core, struct region_record *record,
                               const size_t *starts, size_t count)
{
    size_t done = 0;
    for (struct region *region = &record->region; done < count; done++) {
        char *end = starts[done] ? core_end_for(core, record, starts[done]) : region->start;
        if (!backend_shrink(&core->backend, region, end))
            break;
        region->end = end;
    }
    if (!done)
        return 0;
    if (starts[done - 1])
        core_set_size(core, record, starts[done - 1]);
    else
        core_remove_record(core, record);
    return done;
}

/* Takes the top `most` bytes of a cut out of the heap, rounded up to a boundary, and adds them to
 * *list. It takes fewer if they lie in too many grants, or if the back end refuses. Returns the
 * bytes that have left. */
COLD static size_t core_make_cut(struct core *core, const struct region_cut *cut, size_t most,
                                 struct surplus_piece **list)
{
    struct region_record *record = cut->record;
    heap_word_t *old_bitmap = boundaries_of(record);
    size_t starts[GRANTS_PER_CUT];
    size_t count = core_list_pieces(core, cut, most, starts);
    size_t upper_word = boundaries_bit(record, cut->to) / WORD_BITS;

    /* Split the region unless the cut reaches its top, and shrink the lower part. */
    struct region_record *upper = cut->to < record->size ? core_split(core, cut) : NULL;
    count = core_shrink(core, record, starts, count);
    size_t lower_size = count ? starts[count - 1] : cut->to;

    /* The lower part copies its bits first, because the upper part's may overwrite them. */
    bool lower_end_has_moved = lower_size && (count || upper);
    if (core_tracks_boundaries(core) && lower_end_has_moved)
        boundaries_inherit(record, old_bitmap);
    if (core_tracks_boundaries(core) && upper)
        boundaries_inherit(upper, old_bitmap + upper_word);

    /* If the upper part's bitmap is smaller than the old one, its region gains the difference. */
    if (upper && boundaries_of(upper) != old_bitmap)
        backend_extend(&core->backend, &upper->region, (char *)old_bitmap);

    /* If the latest grant has gone, the next one is likely to take its place. */
    char *base = record->base;
    if (core->frontier == (char *)((uintptr_t)base + cut->to))
        core->frontier = base + lower_size;

    /* The list comes last, as its nodes may overwrite the old bitmap and the record. */
    while (count--) {
        size_t end = count ? starts[count - 1] : cut->to;
        surplus_push(list, base + starts[count], end - starts[count]);
    }
    core_note_low_water(core);
    return cut->to - lower_size;
}

/* Takes the smallest idle page block out of the heap, adds it to *list, and adds its size to
 * *bytes. If `trim_from_top` makes that block wait for the memory above it, an idle block becomes a
 * region instead. Returns false if neither can be done. */
COLD static bool core_cut_page_block(struct core *core, struct surplus_piece **list, size_t *bytes)
{
    struct page_block **link = &core->page_blocks.idle;
    if (!HAS_PAGE_BLOCKS || !*link)
        return false;
    if (core_is_held_down(core, &(*link)->record)) {
        size_t enough_for_region = core_lone_grant(core, REGION_MIN);
        link = core_find_page_block(core, SIZE_MAX, 1, enough_for_region);
        if (!link)
            return false;
        core_dissolve_page_block(core, link);
        return true;
    }
    struct heap_stretch grant = core_remove_page_block(core, core_wake_page_block(core, link));
    surplus_push(list, grant.start, grant.size);
    *bytes += grant.size;
    return true;
}

#endif
