/* Giving memory back. Grants leave a region only from its top, so a region is first split wherever
 * a free stretch holds a whole grant. */
#ifndef KHEAP_TRIM_H
#define KHEAP_TRIM_H

#include "blocks.h"

/* backend.h: what a split must leave of a stretch at either end. */
#define CORE_SPLIT_MARGIN (3 * GRAIN)

/* Lists are kept in the free memory that they are about. With a word to a grain, they leave alone
 * the second half, where a block that was freed there has its mark. */
struct MAY_ALIAS core_range {
    _Alignas(GRAIN) struct core_range *next;
    _Alignas(GRAIN) char *start;
    _Alignas(GRAIN) size_t size;
};

struct core_stretches {
    struct walk walk;
    struct core_range *first;
};

static void core_push_range(struct core_range **list, char *node, char *start, size_t size)
{
    struct core_range *range = (void *)(node + padding(node, GRAIN));
    range->next = *list;
    range->start = start;
    range->size = size;
    *list = range;
}

COLD static void core_list_stretch(struct walk *walk, char *start, size_t size, bool live)
{
    (void)live;
    struct core_stretches *stretches = CONTAINER_OF(walk, struct core_stretches, walk);
    core_push_range(&stretches->first, start + CORE_SPLIT_MARGIN, start, size);
}

/* Splits the stretch's region at the last seam in it, if that lets a grant go. */
COLD static void core_split_at(struct core *core, char *stretch, size_t size)
{
    struct region_record *lower = regions_record(region_of(&core->backend, stretch));
    char *last_base = stretch + size - CORE_SPLIT_MARGIN - CORE_RECORD_SIZE - GRAIN;
    size_t offset = (size_t)(last_base - lower->base);
    if (offset <= lower->kept || stretch + size + GRAIN >= lower->region.end)
        return;
    const uint8_t *seams = seams_of(lower);
    size_t seam = seams_at_or_below(lower, seams, offset);
    if (seam == lower->kept || is_below(core_end_for(lower, seam), stretch + CORE_SPLIT_MARGIN))
        return;
    bool starts_region = !lower->kept && stretch <= lower->region.start + GRAIN;
    if (!starts_region &&
        is_below(lower->base + seams_at_or_below(lower, seams, seam - 1), stretch))
        return;

    size_t upper_size = lower->size - seam;
    char *old_end = lower->region.end;
    core_set_size(core, lower, seam);
    seams_inherit(lower, seams);
    struct region_record *upper = core_new_record(core, lower->base + seam, 0, 0, REGION_MAX);
    core_set_size(core, upper, upper_size);
    seams_inherit(upper, seams + seams_bit(lower, seam) / 8);
    backend_split(&core->backend, stretch, lower->region.end, upper->region.start);
    if (upper->region.end != old_end) /* it has fewer seams to keep */
        backend_extend(&core->backend, &upper->region, old_end);
}

/* Shrinks the back end's region grant by grant. Returns the size that the record should have. */
COLD static size_t core_shrink(struct core *core, struct region_record *record)
{
    struct region *region = &record->region;
    const uint8_t *seams = seams_of(record);
    size_t size = record->size;
    while (size > record->kept) {
        size_t seam = BACKEND_EXTENDS ? seams_at_or_below(record, seams, size - 1) : 0;
        char *end = seam ? core_end_for(record, seam) : region->start;
        if (!backend_shrink(&core->backend, region, end))
            break;
        region->end = end;
        size = seam;
    }
    return size;
}

/* Takes the unused grants at the record's top out of the heap, and pushes them lowest first. */
COLD static void core_detach_top(struct core *core, struct region_record *record,
                                 struct core_range **grants)
{
    const struct region_record old = *record;
    size_t size = core_shrink(core, record);
    if (size == old.size)
        return;
    if (size) {
        core_set_size(core, record, size);
        seams_inherit(record, seams_of(&old));
    } else {
        regions_remove(core_regions(core), record);
        core_regions(core)->count--;
        core_regions(core)->total -= old.size;
    }
    if (core->frontier == regions_top(&old))
        core->frontier = old.base + size;

    /* A grant's node can overwrite only bits of the bitmap that have been read already. */
    for (size_t next; size < old.size; size = next) {
        next = BACKEND_EXTENDS ? seams_above(&old, seams_of(&old), size) : old.size;
        core_push_range(grants, old.base + size, old.base + size, next - size);
    }
}

/* Returns those grants, the highest first. `from_top`, none goes that has memory just above it. */
COLD static struct core_range *core_detach_free(struct core *core, bool from_top)
{
    struct core_stretches stretches = {.walk.visit = core_list_stretch};
    if (!from_top)
        backend_visit_free(&core->backend, PAGE / 2, &stretches.walk);
    for (struct core_range *stretch = stretches.first, *next; stretch; stretch = next) {
        next = stretch->next;
        core_split_at(core, stretch->start, stretch->size);
    }

    struct regions *regions = core_regions(core);
    struct core_range *grants = NULL, **end = &grants;
    for (struct region_record *record = regions_down_from(regions, UINTPTR_MAX), *next; record;
         record = next) {
        next = regions_down_from(regions, (uintptr_t)record->base - 1);
        if (!page_block_of(record) && !(from_top && core_overlaps(core, regions_top(record), 1)))
            core_detach_top(core, record, end);
        while (*end)
            end = &(*end)->next;
    }
    return grants;
}

/* Merges two lists that each have the highest first. */
COLD static struct core_range *core_merge_ranges(struct core_range *one, struct core_range *other)
{
    struct core_range *first, **end = &first;
    while (one && other) {
        struct core_range **higher = is_below(one->start, other->start) ? &other : &one;
        *end = *higher;
        end = &(*higher)->next;
        *higher = *end;
    }
    *end = one ? one : other;
    return first;
}

/* Takes every unused grant out of the heap. The list has the highest first. The back end's tables
 * move once the free grants have gone, so that they cannot land in one. */
COLD static struct core_range *core_detach_grants(struct core *core, bool from_top)
{
    core_dissolve_page_blocks(core);
    struct core_range *grants = core_detach_free(core, from_top);
    if (CORE_IS_FAST) {
        backend_shed_tables(&core->backend);
        grants = core_merge_ranges(grants, core_detach_free(core, from_top));
        backend_review_regions(&core->backend);
    }
    core_note_low_water(core);
    return grants;
}

#endif
