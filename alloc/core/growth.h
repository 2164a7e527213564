/* Taking memory in. What adjoins a region lengthens it, and may join it to the next; any other
 * memory becomes a region of its own. */
#ifndef KHEAP_GROWTH_H
#define KHEAP_GROWTH_H

#include "../regions/boundaries.h"
#include "core.h"

#define CORE_RECORD_SIZE round_up(sizeof(struct region_record), GRAIN)

/* backend.h promises an extension of a page or more, unless the back end can take less. */
#define CORE_LEAST_EXTENSION (BACKEND_RESHAPES ? REGION_MIN : PAGE)

/* Notes cannot move, so they have room for the heap to double, and for this much more. */
#define CORE_NOTES_SPARE ((size_t)256 << 10)

static size_t core_limit_for(struct core *core, size_t size)
{
    size_t spare = REGION_MAX - size;
    if (BACKEND_NOTE_SHIFT) {
        struct regions *regions = core_regions(core);
        spare = min_size(spare, regions->can_grow ? CORE_NOTES_SPARE + regions->total : 0);
    }
    return BACKEND_EXTENDS ? size + spare : size;
}

static size_t core_note_bytes(size_t limit)
{
    return BACKEND_NOTE_SHIFT ? round_up((limit >> BACKEND_NOTE_SHIFT) + 2, GRAIN) : 0;
}

ALWAYS_INLINE bool core_tracks_boundaries(struct core *core)
{
    return BACKEND_EXTENDS && !regions_go_by_pages(core_regions(core));
}

ALWAYS_INLINE size_t core_bitmap_bytes(struct core *core, size_t granted)
{
    return core_tracks_boundaries(core) ? boundaries_bytes(granted) : 0;
}

/* The most that a new region of `size` bytes spends on itself, with the padding at both ends. */
static size_t core_overhead(struct core *core, size_t size, size_t granted)
{
    return CORE_RECORD_SIZE + core_note_bytes(core_limit_for(core, size)) +
           core_bitmap_bytes(core, granted) + 2 * GRAIN;
}

/* Where the region would end if its record had this size. Not at 0, at the top of memory. */
ALWAYS_INLINE char *core_end_for(struct core *core, const struct region_record *record, size_t size)
{
    uintptr_t top = (uintptr_t)record->base + size;
    return (char *)(round_down(top - !top, GRAIN) - core_bitmap_bytes(core, size - record->kept));
}

/* Its seams are left to the caller. */
COLD static void core_set_size(struct core *core, struct region_record *record, size_t size)
{
    struct region *region = &record->region;
    char *end = core_end_for(core, record, size);
    if (BACKEND_NOTE_SHIFT && end > region->end) {
        int8_t *from = note_at(region->notes, region->end - 1, BACKEND_NOTE_SHIFT) + 1;
        int8_t *to = note_at(region->notes, end - 1, BACKEND_NOTE_SHIFT) + 1;
        unchecked_fill(from, BACKEND_NOTE_BLANK, (size_t)(to - from));
    }
    core_regions(core)->total += size - record->size;
    record->size = size;
    region->end = end;
    regions_seal(record);
}

/* Files a record of no size as yet, after the `taken` bytes at `base`. */
COLD static struct region_record *core_new_record(struct core *core, char *base, size_t taken,
                                                  size_t kept, size_t limit)
{
    struct region_record *record = (void *)(base + taken + padding(base + taken, GRAIN));
    char *notes = (char *)record + CORE_RECORD_SIZE, *start = notes + core_note_bytes(limit);
    unpoison_memory(record, sizeof *record); /* a leak checker finds the grants through it */
    *record = (struct region_record){
        .region = {.start = start, .end = start}, .base = base, .kept = kept, .limit = limit};
#if KHEAP_HARDEN
    record->region.defence = defence_of(&core->backend);
#endif
    if (BACKEND_NOTE_SHIFT) {
        record->region.notes = (uintptr_t)notes - ((uintptr_t)(start - 1) >> BACKEND_NOTE_SHIFT);
        *notes = (char)BACKEND_NOTE_BLANK;
    }
    regions_insert(core_regions(core), record);
    core_regions(core)->count++;
    return record;
}

COLD static void core_remove_record(struct core *core, struct region_record *record)
{
    regions_remove(core_regions(core), record);
    core_regions(core)->count--;
    core_regions(core)->total -= record->size;
}

/* Whether these bytes can follow the record's. Kept bytes come first in a record, and seams only at
 * whole pages. */
HELPER bool core_may_append(struct core *core, const struct region_record *record, size_t size,
                            bool kept)
{
    size_t granted = record->size - record->kept;
    if (!BACKEND_EXTENDS || size > record->limit - record->size)
        return false;
    return kept ? !granted
                : granted % PAGE == 0 &&
                      (!core_tracks_boundaries(core) || granted + size <= BOUNDARIES_REACH);
}

/* The record that ends at `address`, if `size` more bytes can lengthen it. */
COLD static struct region_record *core_extensible(struct core *core, char *address, size_t size,
                                                  bool kept)
{
    struct region_record *record =
        regions_from(core_regions(core), (char *)((uintptr_t)address - 1));
    bool fits =
        record && regions_top(record) == address && core_may_append(core, record, size, kept);
    return fits ? record : NULL;
}

/* The least by which so many bytes raise a region's end, as its seams may need more room. */
NEVER_INLINE static size_t core_gain(struct core *core, size_t size, bool kept)
{
    return round_down(size, GRAIN) - (kept ? 0 : core_bitmap_bytes(core, size));
}

/* Only records without a bitmap of seams are joined, as the two bitmaps would need room at the top.
 */
COLD static void core_join_next(struct core *core, struct region_record *record)
{
    struct region_record *next = regions_after(core_regions(core), record);
    if (!BACKEND_RESHAPES || !next || next->base != regions_top(record) ||
        (next->kept != next->size && (core_tracks_boundaries(core) || next->kept)) ||
        !core_may_append(core, record, next->size, next->kept) ||
        (size_t)((char *)next - next->base) >= GRAIN /* the heap itself lies between */)
        return;
    char *from = record->region.end;
    core_remove_record(core, next);
    record->kept += next->kept;
    core_set_size(core, record, record->size + next->size);
    char *to = next->region.start;
    poison_memory(next, sizeof *next);
    backend_join(&core->backend, from, to);
}

/* The first `taken` bytes are in use. `kept` memory never goes back. False, with nothing written,
 * if too little would be left. */
COLD static bool core_take_in(struct core *core, char *memory, size_t size, size_t taken, bool kept)
{
    struct region_record *record = core_extensible(core, memory, size, kept);
    bool extends = record && core_gain(core, size, kept) >= CORE_LEAST_EXTENSION;
    if (!extends && size - taken < core_overhead(core, size, kept ? 0 : size) + REGION_MIN)
        return false;
    poison_memory(memory + taken, size - taken);
    if (!extends)
        record = core_new_record(core, memory, taken, 0, core_limit_for(core, size));
    char *old_end = record->region.end;
    size_t old_size = record->size;
    record->kept += kept ? size : 0;
    core_set_size(core, record, old_size + size);
    if (core_tracks_boundaries(core) && !kept)
        boundaries_add(record, (heap_word_t *)(void *)old_end, old_size);
    if (extends)
        backend_extend(&core->backend, &record->region, old_end);
    else
        backend_add(&core->backend, &record->region);
    core_join_next(core, record);
    return true;
}

static bool core_overlaps(struct core *core, const char *memory, size_t size)
{
    struct region_record *next = regions_from(core_regions(core), memory);
    return next && max_size((uintptr_t)next->base, (uintptr_t)memory) - (uintptr_t)memory < size;
}

/* Adds the caller's own memory, in several regions if it is too long for one. It overlaps
 * nothing. False if it is too small. */
COLD static bool core_add_memory(struct core *core, char *memory, size_t size, size_t taken)
{
    size_t first = min_size(size, REGION_MAX);
    bool added = core_take_in(core, memory, first, taken, true);
    for (size_t at = first; REGION_MAX < SIZE_MAX / 2 && added && at < size; at += REGION_MAX)
        core_take_in(core, memory + at, min_size(size - at, REGION_MAX), 0, true);
    return added;
}

/* The whole pages that hold `room` bytes and, if they are to have any, their own seams. */
static size_t core_with_bitmap(struct core *core, size_t room, bool has_bitmap)
{
    return round_up(room + (has_bitmap ? core_bitmap_bytes(core, room + room / 64 + PAGE) : 0),
                    PAGE);
}

/* The grant that leaves `room` bytes even if it adjoins nothing. Its notes are a part of itself. */
COLD static size_t core_lone_grant(struct core *core, size_t room)
{
    size_t grant = 0, previous;
    do {
        previous = grant;
        grant = core_with_bitmap(core, max_size(room, REGION_MIN) + core_overhead(core, grant, 0),
                                 true);
    } while (BACKEND_NOTE_SHIFT && grant != previous);
    return grant;
}

/* What growth has to make room for: to resize `block` or, for NULL, to allocate. */
struct core_need {
    void *block;
    size_t size, align;
};

/* The grant that meets a need. If it is `expected` to start at `at`, that may be only what the free
 * end of a region lacks. */
COLD static size_t core_grant_for(struct core *core, const struct core_need *need, char *at,
                                  bool expected)
{
    size_t whole = core_lone_grant(core, backend_need(&core->backend, need->size, need->align));
    struct region_record *record = core_extensible(core, at, whole, !core->gives_back);
    if (!record || (BACKEND_RESHAPES && !expected))
        return whole;
    size_t lack =
        backend_lack(&core->backend, &record->region, need->block, need->size, need->align);
    lack = core_with_bitmap(core, max_size(lack, CORE_LEAST_EXTENSION), core->gives_back);
    return BACKEND_RESHAPES ? lack : max_size(whole, lack);
}

HELPER void core_move_frontier(struct core *core, char *memory, size_t size)
{
    if (!KHEAP_NO_WHOLE_PAGES)
        core->spacing = memory == core->frontier ? GRANT_FOLLOWED : GRANT_LAY_APART;
    core->frontier = (char *)((uintptr_t)memory + size);
}

/* Takes in a grant that overlaps nothing. False if it is of no use, or if it could go back and does
 * not meet the need: a call that is refused after all must not leave the heap larger. */
COLD static bool core_add_grant(struct core *core, char *memory, size_t size,
                                const struct core_need *need)
{
    if (!is_valid_range(memory, size) || size > REGION_MAX)
        return false;
    core->adjoining = core_extensible(core, memory, size, !core->gives_back);
    if (core->gives_back && size < core_grant_for(core, need, memory, true))
        return false;
    core_move_frontier(core, memory, size);
    return core_take_in(core, memory, size, 0, !core->gives_back);
}

#endif
