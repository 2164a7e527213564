/* The simplest back end: a bump allocator. It cuts each new block from the unused end of a region,
 * and never reuses freed memory. docs/backends.md explains this file, and improves it step by step.
 * Try it with `make run ALLOC=examples/bump.c`, and use kheap_print to see what it does. */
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
    struct header *rest; /* the hole at the end of a region from which new blocks are cut */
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

/* Besides the block and its alignment, a new region needs a header before the block, a header after
 * it, and up to GRAIN bytes for rounding up the size. */
static size_t backend_need(struct backend *backend, size_t size, size_t align)
{
    (void)backend;
    return size + align + 3 * GRAIN;
}

/* A new region is one large hole. Blocks are cut from it only if it is larger than the hole that
 * they came from so far; the smaller of the two is never used again. */
static void backend_add(struct backend *backend, struct region *region)
{
    size_t size = (size_t)(region->end - region->start) - GRAIN;
    struct header *all = (struct header *)(void *)region->start;
    *all = (struct header){size, false};
    if (!backend->rest || size > backend->rest->size)
        backend->rest = all;
}

/* If the block has to start further up to be aligned, the `gap` bytes that it skips become a hole
 * of their own. */
static inline void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    size_t gap = padding(backend->rest + 1, align);
    size = round_up(size, GRAIN);
    if (gap + size + GRAIN > backend->rest->size)
        return NULL;
    struct header *header = gap ? split(backend->rest, gap - GRAIN) : backend->rest;
    backend->rest = split(header, size);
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

static inline void backend_free(struct backend *backend, void *block)
{
    (void)backend;
    header_of(block)->live = false;
}

/* A block cannot take all of a hole, because split needs room for one more header. */
static size_t backend_largest(struct backend *backend)
{
    return max_size(backend->rest->size, GRAIN) - GRAIN;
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
