/* The binary buddy allocator: every block is a power of two, from 32 bytes up. buddies.h has the
 * algorithm, and this file only connects it to backend.h. */
#include "buddies.h"

#define BACKEND_SHRINKS 1
#define BACKEND_CHECKS 1
#define BACKEND_COUNTS 1

struct backend {
    struct buddies buddies;
};

static size_t backend_need(struct backend *backend, size_t size, size_t align)
{
    (void)backend;
    return buddies_need(size, align);
}

static void backend_add(struct backend *backend, struct region *region)
{
    buddies_add(&backend->buddies, region);
}

static bool backend_shrink(struct backend *backend, struct region *region, char *end)
{
    return end == region->start && buddies_drop(&backend->buddies, region);
}

static inline void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    return buddies_take(backend, &backend->buddies, size, align);
}

static inline bool backend_is_live(struct backend *backend, struct region *region, void *block)
{
    (void)backend;
    return buddy_is_live(region, block);
}

static inline size_t backend_size(struct backend *backend, void *block)
{
    return buddy_size(region_of(backend, block), block);
}

static inline void backend_free(struct backend *backend, void *block)
{
    buddies_give(&backend->buddies, region_of(backend, block), block);
}

static inline size_t backend_free_bytes(struct backend *backend)
{
    return backend->buddies.bytes;
}

static size_t backend_largest(struct backend *backend)
{
    return buddies_largest(&backend->buddies);
}

static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk)
{
    (void)backend;
    return buddies_walk(region, walk, walk_whole_buddy);
}

static bool backend_check(struct backend *backend, const struct walk *walk)
{
    return buddies_check(backend, &backend->buddies, walk->tally);
}
