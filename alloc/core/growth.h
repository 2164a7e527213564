/* Taking memory into the heap, and working out how much to ask for.
 *
 * New memory that starts where a region's memory ends extends that region, and may then join it to
 * the next one. Any other memory becomes a region of its own, and pays for a record, for the back
 * end's notes (see BACKEND_NOTE_SHIFT) and for a bitmap of grant boundaries. regions/regions.h
 * draws these.
 *
 * Memory is either *kept* or *granted*. Kept memory never goes back: it is the caller's own, or the
 * heap has no `release` hook. Granted memory may go back, so its boundaries have to be
 * remembered. */
#ifndef KHEAP_GROWTH_H
#define KHEAP_GROWTH_H

#include "../regions/boundaries.h"
#include "core.h"

/* ---- The layout of a region ---- */

#define CORE_RECORD_SIZE round_up(sizeof(struct region_record), GRAIN)

/* backend.h promises to extend a region by a page or more, unless the back end reshapes its
 * regions. */
#define CORE_LEAST_EXTENSION (BACKEND_RESHAPES ? REGION_MIN : PAGE)

/* A back end's table of notes lies before its region and cannot grow. So the table is made large
 * enough for the region to be extended by as much as the heap already has, and by this much
 * more. */
#define CORE_NOTES_SPARE ((size_t)256 << 10)

/* The size up to which a new region of `size` bytes may be extended. */
static size_t core_limit_for(struct core *core, size_t size)
{
    size_t spare = REGION_MAX - size;
    if (BACKEND_NOTE_SHIFT) {
        struct regions *regions = core_regions(core);
        spare = min_size(spare, regions->can_grow ? CORE_NOTES_SPARE + regions->total : 0);
    }
    return BACKEND_EXTENDS ? size + spare : size;
}

/* The size of the table of notes for a region that may reach `limit` bytes. */
static size_t core_note_bytes(size_t limit)
{
    return BACKEND_NOTE_SHIFT ? round_up((limit >> BACKEND_NOTE_SHIFT) + 2, GRAIN) : 0;
}

/* Whether regions have a bitmap of grant boundaries. They need none if each is a single grant, or
 * if any page may go back. */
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

/* Where the region would end if its record had this size. */
ALWAYS_INLINE char *core_end_for(struct core *core, const struct region_record *record, size_t size)
{
    uintptr_t top = (uintptr_t)record->base + size;
    if (!top) /* at the top of the address space, give up a grain, so that the end is not 0 */
        top = UINTPTR_MAX;
    return (char *)(round_down(top, GRAIN) - core_bitmap_bytes(core, size - record->kept));
}

/* Changes a record's size, moves its region's end to match, and blanks the notes of any new memory.
 * The caller must move the bitmap of boundaries, and tell the back end. */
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

/* Makes a record for the memory at `base`, after the `taken` bytes that are in use there, and
 * inserts it in the tree. Its size is 0 until core_set_size is called. */
COLD static struct region_record *core_new_record(struct core *core, char *base, size_t taken,
                                                  size_t kept, size_t limit)
{
    struct region_record *record = (void *)(base + taken + padding(base + taken, GRAIN));
    char *notes = (char *)record + CORE_RECORD_SIZE, *start = notes + core_note_bytes(limit);
    unpoison_memory(record, sizeof *record); /* a leak checker finds the grants through it */
    *record = (struct region_record){
        .region = {.start = start, .end = start}, .base = base, .kept = kept, .limit = limit};
    region_share_defence(&record->region, core_regions(core));
    if (BACKEND_NOTE_SHIFT) {
        /* The first note is that of the byte before the region; core_set_size blanks the rest. */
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

/* ---- Taking memory in ---- */

/* Whether `size` more bytes, kept or granted, may be added at the top of a record. */
HELPER bool core_may_append(struct core *core, const struct region_record *record, size_t size,
                            bool kept)
{
    size_t granted = record->size - record->kept;
    if (!BACKEND_EXTENDS || size > record->limit - record->size)
        return false;
    if (kept)
        return !granted; /* a record's kept bytes all come before its grants */
    if (granted % PAGE)
        return false; /* a boundary can lie only at a whole number of pages */
    return !core_tracks_boundaries(core) || granted + size <= BOUNDARIES_REACH;
}

/* The record whose memory ends at `address`, if `size` more bytes may extend it; otherwise NULL. */
COLD static struct region_record *core_extensible(struct core *core, char *address, size_t size,
                                                  bool kept)
{
    struct region_record *record =
        regions_from(core_regions(core), (char *)((uintptr_t)address - 1));
    bool fits =
        record && regions_top(record) == address && core_may_append(core, record, size, kept);
    return fits ? record : NULL;
}

/* The least by which `size` more bytes raise a region's end. Its bitmap may take some of them. */
NEVER_INLINE static size_t core_gain(struct core *core, size_t size, bool kept)
{
    return round_down(size, GRAIN) - (kept ? 0 : core_bitmap_bytes(core, size));
}

/* Joins a region to the next one, if their memory now adjoins and one record can describe both. */
COLD static void core_join_next(struct core *core, struct region_record *record)
{
    struct region_record *next = regions_after(core_regions(core), record);
    if (!BACKEND_RESHAPES || !next || next->base != regions_top(record))
        return;
    /* The next region's grants can come along only if there is no bitmap of their boundaries, as
     * two bitmaps would need more room at the top. Nor may that region have `kept` bytes before its
     * grants, as a record has all of those at its base. */
    bool has_grants = next->kept != next->size;
    if (has_grants && (core_tracks_boundaries(core) || next->kept))
        return;
    if (!core_may_append(core, record, next->size, next->kept != 0))
        return;

    /* The heap's own structure lies before the record of its first region, and cannot move. */
    bool heap_lies_between = (size_t)((char *)next - next->base) >= GRAIN;
    if (heap_lies_between)
        return;

    char *from = record->region.end;
    core_remove_record(core, next);
    record->kept += next->kept;
    core_set_size(core, record, record->size + next->size);
    char *to = next->region.start;
    poison_memory(next, sizeof *next);
    backend_join(&core->backend, from, to);
}

/* Gives memory to the back end, as an extension of a region or as a new one. Its first `taken`
 * bytes are in use already, by the heap itself. Returns false, having written nothing, if it is too
 * small. */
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
    if (kept)
        record->kept += size;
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

/* Whether the heap already has any of this memory. */
static bool core_overlaps(struct core *core, const char *memory, size_t size)
{
    struct region_record *next = regions_from(core_regions(core), memory);
    return next && max_size((uintptr_t)next->base, (uintptr_t)memory) - (uintptr_t)memory < size;
}

/* Adds the caller's own memory, which must not overlap the heap's. If it is too large for one
 * region, it becomes several. Returns false if it is too small. */
COLD static bool core_add_memory(struct core *core, char *memory, size_t size, size_t taken)
{
    size_t first = min_size(size, REGION_MAX);
    bool added = core_take_in(core, memory, first, taken, true);
    for (size_t at = first; REGION_MAX < SIZE_MAX / 2 && added && at < size; at += REGION_MAX)
        core_take_in(core, memory + at, min_size(size - at, REGION_MAX), 0, true);
    return added;
}

/* ---- Grants ---- */

/* The bytes, in whole pages, that hold `room` bytes and, with `has_bitmap`, a bitmap of their own
 * boundaries. The bitmap has to cover itself and the rounding too, so it is sized for a little
 * more. */
static size_t core_with_bitmap(struct core *core, size_t room, bool has_bitmap)
{
    size_t bitmap = has_bitmap ? core_bitmap_bytes(core, room + room / 64 + PAGE) : 0;
    return round_up(room + bitmap, PAGE);
}

/* The size of a grant that leaves the back end `room` bytes even if it adjoins nothing. A table of
 * notes grows with the grant that it is a part of, so the sum is repeated until it settles. */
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

/* What the heap has to grow for: to resize `block` or, if that is NULL, to allocate. */
struct core_need {
    void *block;
    size_t size, align;
};

/* The size of a grant that meets a need. If the grant is `expected` to start at `at`, and would
 * extend a region there, it need only make up what the free end of that region lacks. A back end
 * that does not reshape its regions cannot tell that, and gets enough whether the grant adjoins or
 * not. */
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

/* Remembers where a grant ends, and whether it followed the one before, to plan the next growth
 * by. */
HELPER void core_move_frontier(struct core *core, char *memory, size_t size)
{
    if (!KHEAP_NO_WHOLE_PAGES)
        core->spacing = memory == core->frontier ? GRANT_FOLLOWED : GRANT_LAY_APART;
    core->frontier = (char *)((uintptr_t)memory + size);
}

/* Takes in a grant that does not overlap the heap. Returns false if the grant is of no use. It also
 * refuses one that could go back and is too small for the need, because a call that fails after all
 * must not leave the heap larger. */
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
