/* Taking memory in and giving it back. A grant that adjoins an extent lengthens it, as far as the
 * extent's tables reach; any other memory becomes an extent of its own. */
#ifndef KHEAP_GROWTH_H
#define KHEAP_GROWTH_H

#include "state.h"

/* Reach beyond its size that an extent gets when the heap can grow. */
#define MIN_SPARE ((size_t)256 << 10)

INLINE size_t seam_bytes(size_t reach)
{
    return BACKEND_EXTENDS ? reach / PAGE / 8 + 1 : 0;
}

/* All that an extent spends on itself, with the padding at both ends of its region. */
static size_t extent_overhead(size_t reach)
{
    size_t notes = BACKEND_NOTE_SHIFT ? (reach >> BACKEND_NOTE_SHIFT) + 2 : 0;
    return sizeof(struct extent) + seam_bytes(reach) + notes + 3 * GRAIN;
}

INLINE size_t reach_for(size_t size, size_t spare)
{
    return size + min_size(spare, REGION_MAX - size);
}

INLINE size_t min_spare(const kheap_t *heap)
{
    return BACKEND_EXTENDS && heap->config.grow ? MIN_SPARE : 0;
}

/* Takes the extent out of the tree, and puts it back, sealed anew, if it is to stay. */
OUTLINE COLD void refile_extent(kheap_t *heap, struct extent *extent, bool stays)
{
    struct extent *low, *high;
    extents_part(heap->extents, extent, &low, &high);
    extent->lower = extent->higher = NULL;
    heap->extents = extents_join(low, stays ? extents_join(extent_seal(extent), high) : high);
    heap->extents_seal = ~(uintptr_t)heap->extents;
    windows_close_all(&heap->windows);
}

/* Sets the extent's size, and with it the region's end, clearing any notes that come into use. */
COLD static void resize_extent(kheap_t *heap, struct extent *extent, size_t size)
{
    struct region *region = &extent->region;
    char *end = extent->base + size - (uintptr_t)(extent->base + size) % GRAIN;
    if (BACKEND_NOTE_SHIFT && end > region->end) {
        /* The note that the old end falls in is shared, and may be being read. */
        int8_t *from = note_at(region->notes, region->end - 1, BACKEND_NOTE_SHIFT) + 1;
        int8_t *to = note_at(region->notes, end - 1, BACKEND_NOTE_SHIFT) + 1;
        __builtin_memset(from, BACKEND_NOTE_BLANK, (size_t)(to - from));
    }
    heap->total += size - extent->size;
    extent->size = size;
    region->end = end;
    refile_extent(heap, extent, true);
}

/* The first `taken` bytes are in use. NULL, with nothing written, if too little would be left. */
COLD static struct extent *add_extent(kheap_t *heap, char *base, size_t size, size_t taken,
                                      size_t spare)
{
    size_t reach = reach_for(size, spare);
    if (size - taken < extent_overhead(reach) + REGION_MIN)
        return NULL;
    struct extent *extent = (void *)(base + taken + padding(base + taken, GRAIN));
    uint8_t *notes = extent_seams(extent) + seam_bytes(reach);
    char *start = (char *)extent + extent_overhead(reach) - 3 * GRAIN;
    start += padding(start, GRAIN);

    __builtin_memset(extent, 0, sizeof *extent + seam_bytes(reach));
    extent->region.start = extent->region.end = start;
    if (BACKEND_NOTE_SHIFT) {
        extent->region.notes = (uintptr_t)notes - ((uintptr_t)(start - 1) >> BACKEND_NOTE_SHIFT);
        *notes = (uint8_t)BACKEND_NOTE_BLANK;
    }
    extent->base = base;
    extent->reach = reach;
    resize_extent(heap, extent, size);
    backend_add(&heap->backend, &extent->region);
    return extent;
}

INLINE bool overlaps_heap(kheap_t *heap, const char *memory, size_t size)
{
    struct extent *next = extents_from(heap->extents, memory);
    return next && is_below(next->base, memory + size);
}

/* Adds the caller's own memory, in several extents if it is too long for one. */
COLD static kheap_status_t add_memory(kheap_t *heap, char *memory, size_t size, size_t taken)
{
    if (overlaps_heap(heap, memory, size))
        return KHEAP_OVERLAP;
    kheap_status_t status = KHEAP_TOO_SMALL;
    for (size_t part; (part = min_size(size, REGION_MAX)); memory += part, size -= part) {
        struct extent *extent = add_extent(heap, memory, part, taken, min_spare(heap));
        if (!extent)
            break;
        extent->kept = part;
        extent_seal(extent);
        status = KHEAP_OK;
        taken = 0;
    }
    return status;
}

INLINE bool can_extend(const struct extent *extent, size_t size)
{
    return BACKEND_EXTENDS && extent && extent->size % PAGE == 0 &&
           size <= extent->reach - extent->size;
}

INLINE void flip_seam(struct extent *extent, size_t offset)
{
    extent_seams(extent)[offset / PAGE / 8] ^= (uint8_t)(1u << offset / PAGE % 8);
}

/* `spare` is for an extent that carries on where another has run out of reach. */
COLD static bool add_grant(kheap_t *heap, char *memory, size_t size, size_t spare)
{
    if (!is_valid_range(memory, size) || size > REGION_MAX)
        return false;
    struct extent *before = extents_from(heap->extents, memory - 1);
    if (before && before->base + before->size != memory)
        before = NULL;
    if (can_extend(before, size)) {
        char *old_end = before->region.end;
        flip_seam(before, before->size);
        resize_extent(heap, before, before->size + size);
        backend_extend(&heap->backend, &before->region, old_end);
        return true;
    }
    return add_extent(heap, memory, size, 0, before ? spare : min_spare(heap));
}

/* The grant that leaves `room` bytes even if it adjoins nothing. */
COLD static size_t grant_for(size_t room, size_t spare)
{
    size_t grant = 0, previous;
    do {
        previous = grant;
        grant = round_up(room + extent_overhead(reach_for(grant, spare)), PAGE);
    } while (grant != previous);
    return grant;
}

/* Calls the grow hook once, for a region of `room` bytes, and returns whether it gave that much.
 * The caller holds the lock, which is dropped meanwhile. */
COLD static bool grow(kheap_t *heap, size_t room)
{
    const kheap_config_t *config = &heap->config;
    if (!config->grow || is_due(&heap->fail_growth))
        return false;

    /* Reach grows with the heap, so adjoining memory makes only logarithmically many extents. */
    size_t spare = BACKEND_EXTENDS ? MIN_SPARE + heap->total : 0;
    size_t needed = grant_for(room, spare), granted = 0;
    heap_unlock(heap);
    char *memory = config->grow(config->context, needed, &granted);
    heap_lock(heap);

    heap->can_grow = memory;
    if (!memory || overlaps_heap(heap, memory, granted))
        return false;
    if (granted >= needed && add_grant(heap, memory, granted, spare))
        return true;
    if (config->release) {
        heap_unlock(heap);
        config->release(config->context, memory, granted);
        heap_lock(heap);
    }
    return false;
}

/* Takes the extent's topmost grant out of the heap, if it is unused. Returns its size, or 0. */
COLD static size_t detach_grant(kheap_t *heap, struct extent *extent, char **memory)
{
    size_t size = extent->size;
    if (size == extent->kept)
        return 0;
    size_t seam = BACKEND_EXTENDS ? (size - 1) / PAGE : 0;
    while (seam && !(extent_seams(extent)[seam / 8] >> seam % 8 & 1))
        seam--;
    seam *= PAGE;

    *memory = extent->base + seam;
    char *end = seam ? *memory - (uintptr_t)*memory % GRAIN : extent->region.start;
    if (!backend_shrink(&heap->backend, &extent->region, end))
        return 0;
    if (seam) {
        flip_seam(extent, seam);
        resize_extent(heap, extent, seam);
    } else {
        refile_extent(heap, extent, false);
        heap->total -= size;
    }
    return size - seam;
}

/* The caller does not hold the lock. */
COLD static size_t release_unused_grants(kheap_t *heap)
{
    size_t released = 0;
    const char *from = NULL;
    heap_lock(heap);
    for (struct extent *extent; (extent = extents_from(heap->extents, from));) {
        char *memory;
        from = extent->base;
        size_t size = detach_grant(heap, extent, &memory);
        if (!size) {
            from += extent->size;
            continue;
        }
        heap_unlock(heap);
        heap->config.release(heap->config.context, memory, size);
        heap_lock(heap);
        released += size;
    }
    heap_unlock(heap);
    return released;
}

#endif
