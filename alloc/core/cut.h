/* Cutting free memory out of the heap, so that it can go back to the page allocator.
 *
 *   | record | blocks | free stretch ................................... | blocks | seams |
 *                          ^ from            the cut              ^ to
 *
 * Memory leaves a region only from its top, so the region is first split at `to`. The upper part
 * gets a record of its own, and each part its share of the seams. */
#ifndef KHEAP_CUT_H
#define KHEAP_CUT_H

#include "blocks.h"

/* backend.h: what a split must leave of a stretch above it, and the upper record. */
#define CUT_CLEARANCE (4 * GRAIN + CORE_RECORD_SIZE)

#define GRANTS_PER_CUT 8

/* Both are seams of the record, or `to` is its size. They are equal if nothing can be cut. */
struct cut {
    struct region_record *record;
    char *stretch;
    size_t from, to;
};

/* Memory that has left the heap, on a list that is kept in that memory. With a word to a grain, the
 * node leaves alone each second half, where a block that was freed there has its mark. */
struct MAY_ALIAS surplus {
    _Alignas(GRAIN) struct surplus *next;
    _Alignas(GRAIN) char *start;
    _Alignas(GRAIN) size_t size;
};

COLD static void surplus_push(struct surplus **list, char *start, size_t size)
{
    struct surplus *node = (void *)(start + padding(start, GRAIN));
    node->next = *list;
    node->start = start;
    node->size = size;
    *list = node;
}

/* With `trim_from_top`, whether the heap has memory that starts where the record's ends. */
COLD static bool core_is_held_down(struct core *core, const struct region_record *record)
{
    return core->from_top && core_overlaps(core, regions_top(record), 1);
}

/* The first seam below `to` at which a region can end, when `stretch` is free from there on. It has
 * to leave nothing of the stretch, or enough for a free block. */
COLD static size_t core_lowest_cut(struct core *core, struct region_record *record, char *stretch,
                                   size_t to)
{
    if (!record->kept && stretch <= record->region.start + GRAIN)
        return 0;
    size_t boundary = (size_t)(stretch - record->base) - 1;
    char *end;
    do {
        boundary = boundaries_find(core_regions(core), record, boundary + 1, to, FIRST_BOUNDARY);
        end = core_end_for(core, record, boundary);
    } while (boundary < to && end != stretch && is_below(end, stretch + 2 * GRAIN));
    return boundary;
}

/* Finds what can be cut out of a free stretch, and returns its bytes. */
COLD static size_t core_plan_cut(struct core *core, struct stretch stretch, struct cut *cut)
{
    struct region_record *record = regions_record(region_of(&core->backend, stretch.start));
    size_t start = (size_t)(stretch.start - record->base), to = record->size;
    bool is_last = stretch.start + stretch.size + GRAIN >= record->region.end;
    if (is_last ? core_is_held_down(core, record) : core->from_top)
        return 0;
    if (!is_last) {
        size_t limit = start + stretch.size - CUT_CLEARANCE + 1;
        to = boundaries_find(core_regions(core), record, start, limit, LAST_BOUNDARY);
        if (to == limit)
            return 0;
    }
    *cut =
        (struct cut){record, stretch.start, core_lowest_cut(core, record, stretch.start, to), to};
    return to - cut->from;
}

/* Lists where the pieces of a cut start, from the highest down, until they hold `most` bytes: each
 * a grant, or one run of pages. Returns how many. */
COLD static size_t core_list_pieces(struct core *core, const struct cut *cut, size_t most,
                                    size_t starts[GRANTS_PER_CUT])
{
    struct regions *regions = core_regions(core);
    size_t count = 0, start = cut->to;
    while (count < GRANTS_PER_CUT && start > cut->from && cut->to - start < most) {
        if (regions_go_by_pages(regions))
            start -= min_size(most, start - cut->from) - 1;
        starts[count++] = start =
            BACKEND_EXTENDS ? boundaries_find(regions, cut->record, cut->from, start, LAST_BOUNDARY)
                            : 0;
    }
    return count;
}

/* Makes a region of all that lies above the cut. Its seams are left to the caller. */
COLD static struct region_record *core_split(struct core *core, const struct cut *cut)
{
    struct region_record *lower = cut->record;
    size_t upper_size = lower->size - cut->to;
    core_set_size(core, lower, cut->to);
    struct region_record *upper = core_new_record(core, lower->base + cut->to, 0, 0, REGION_MAX);
    core_set_size(core, upper, upper_size);
    backend_split(&core->backend, cut->stretch, lower->region.end, upper->region.start);
    return upper;
}

/* Lowers the record's top to each start in turn, while the back end agrees. Returns how many. */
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
    if (done && starts[done - 1])
        core_set_size(core, record, starts[done - 1]);
    else if (done)
        core_remove_record(core, record);
    return done;
}

/* Takes the top `most` bytes of a cut out of the heap, rounded up to seams, or as many of them as a
 * bounded time allows. Returns the bytes that have left. */
COLD static size_t core_make_cut(struct core *core, const struct cut *cut, size_t most,
                                 struct surplus **list)
{
    struct region_record *record = cut->record;
    heap_word_t *bitmap = boundaries_of(record);
    size_t starts[GRANTS_PER_CUT], count = core_list_pieces(core, cut, most, starts);
    size_t upper_word = boundaries_bit(record, cut->to) / WORD_BITS;
    struct region_record *upper = cut->to < record->size ? core_split(core, cut) : NULL;
    count = core_shrink(core, record, starts, count);

    size_t size = count ? starts[count - 1] : cut->to;
    if (core_tracks_boundaries(core) && size && (count || upper))
        boundaries_inherit(record, bitmap);
    if (core_tracks_boundaries(core) && upper)
        boundaries_inherit(upper, bitmap + upper_word);
    if (upper && boundaries_of(upper) != bitmap) /* it has fewer seams to keep */
        backend_extend(&core->backend, &upper->region, (char *)bitmap);

    char *base = record->base;
    if (core->frontier == (char *)((uintptr_t)base + cut->to))
        core->frontier = base + size;
    while (count--)
        surplus_push(list, base + starts[count],
                     (count ? starts[count - 1] : cut->to) - starts[count]);
    core_note_low_water(core);
    return cut->to - size;
}

/* Takes an idle page block out of the heap, and adds to *bytes. With `trim_from_top`, one that has
 * to wait for the memory above it becomes a region instead. False if neither can be done. */
COLD static bool core_cut_page_block(struct core *core, struct surplus **list, size_t *bytes)
{
    struct page_block **link = &core->page_blocks.idle;
    if (!HAS_PAGE_BLOCKS || !*link)
        return false;
    if (core_is_held_down(core, &(*link)->record)) {
        link = core_find_page_block(core, SIZE_MAX, 1, core_lone_grant(core, REGION_MIN));
        if (link)
            core_dissolve_page_block(core, link);
        return link;
    }
    struct stretch grant = core_remove_page_block(core, core_wake_page_block(core, link));
    surplus_push(list, grant.start, grant.size);
    *bytes += grant.size;
    return true;
}

#endif
