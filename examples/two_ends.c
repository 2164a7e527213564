/* The back end that docs/backends.md builds from bump.c. It takes the first hole that fits, and
 * merges holes that lie side by side. Blocks take turns at the two ends of a hole, which keeps the
 * blocks that the stress test frees apart from those that it keeps. */
#include "backend.h"

/* A header of GRAIN (16) bytes lies just before each block, and before each hole of free memory.
 * Together they fill a region from end to end, so each header's size leads to the next header:
 *
 *   | header | block | header | hole | header | block | header | hole ........ | */
struct header {
    _Alignas(GRAIN) size_t size; /* the bytes that follow the header: a multiple of GRAIN */
    bool live;                   /* true for a block, and false for a hole */
};

struct backend {
    bool cuts_high; /* whether the latest block came from the high end of its hole */
};

static struct header *header_of(void *block)
{
    return (struct header *)block - 1;
}

/* Cuts a hole in two. The first part keeps `header` and has `size` bytes. The second part gets a
 * new header, which is returned, so the hole must have at least size + GRAIN bytes. */
static struct header *split(struct header *header, size_t size)
{
    struct header *rest = header + 1 + size / GRAIN;
    *rest = (struct header){header->size - size - GRAIN, false};
    header->size = size;
    return rest;
}

/* Returns the next header, or the region's end after the last one. */
static struct header *after(struct header *header)
{
    return header + 1 + header->size / GRAIN;
}

/* Returns the first hole with room for the block, the padding before it, and a header after it. */
static struct header *find_hole(struct backend *backend, size_t size, size_t align)
{
    for (struct region *region = NULL; (region = region_after(backend, region));)
        for (struct header *at = (void *)region->start; at != (void *)region->end; at = after(at))
            if (!at->live && padding(at + 1, align) + size + GRAIN <= at->size)
                return at;
    return NULL;
}

/* Besides the block and its alignment, a new region needs a header before the block, a header after
 * it, and up to GRAIN bytes for rounding up the size. */
static size_t backend_need(struct backend *backend, size_t size, size_t align)
{
    (void)backend;
    return size + align + 3 * GRAIN;
}

/* A new region is one large hole. */
static void backend_add(struct backend *backend, struct region *region)
{
    (void)backend;
    struct header *all = (void *)region->start;
    *all = (struct header){(size_t)(region->end - region->start) - GRAIN, false};
}

/* The block starts `gap` bytes into its hole, and those bytes stay a hole of their own. For every
 * second block, the gap is made as large as the alignment and a header after the block allow. */
static inline void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    size = round_up(size, GRAIN);
    struct header *hole = find_hole(backend, size, align);
    if (!hole)
        return NULL;
    size_t gap = padding(hole + 1, align);
    backend->cuts_high = !backend->cuts_high;
    if (backend->cuts_high)
        gap += round_down(hole->size - gap - size - GRAIN, max_size(align, GRAIN));
    struct header *header = gap ? split(hole, gap - GRAIN) : hole;
    split(header, size);
    header->live = true;
    return header + 1;
}

/* The first two tests make sure that a header can be read before `block`. A pointer into the middle
 * of a block can still pass, if the bytes before it look like a live header. */
static inline bool backend_is_live(struct backend *backend, struct region *region, void *block)
{
    (void)backend;
    return block != region->start && !padding(block, GRAIN) && header_of(block)->live;
}

static inline size_t backend_size(struct backend *backend, void *block)
{
    (void)backend;
    return header_of(block)->size;
}

/* Frees the block, and then merges each hole of its region with the holes that follow it. */
static inline void backend_free(struct backend *backend, void *block)
{
    header_of(block)->live = false;
    struct region *region = region_of(backend, block);
    for (struct header *at = (void *)region->start; at != (void *)region->end; at = after(at))
        while (!at->live && after(at) != (void *)region->end && !after(at)->live)
            at->size += GRAIN + after(at)->size;
}

/* A block cannot take all of a hole, because split needs room for one more header. */
static size_t backend_largest(struct backend *backend)
{
    size_t longest = GRAIN;
    for (struct region *region = NULL; (region = region_after(backend, region));)
        for (struct header *at = (void *)region->start; at != (void *)region->end; at = after(at))
            if (!at->live)
                longest = max_size(longest, at->size);
    return longest - GRAIN;
}

/* Each size is checked before it is followed, so a damaged header cannot lead out of the region. */
static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk)
{
    (void)backend;
    for (char *at = region->start; at != region->end;) {
        struct header *header = (struct header *)(void *)at;
        at += GRAIN;
        if (header->size % GRAIN || header->size > (size_t)(region->end - at))
            return false;
        walk->visit(walk, at, header->size, header->live);
        at += header->size;
    }
    return true;
}
