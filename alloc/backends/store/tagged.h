/* The functions of backend.h that are the same for every back end with only tagged blocks, such as
 * tlsf and Chaos. Include this file after defining `struct backend` with a member `store`.
 *
 * It also announces BACKEND_RESIZES and BACKEND_EXTENDS, but leaves backend_resize and
 * backend_extend to the back end. */
#ifndef KHEAP_TAGGED_H
#define KHEAP_TAGGED_H

/* Only an editor that opens this file by itself comes here before the store is defined. */
#ifndef KHEAP_STORE_H
#include "store.h"
struct backend {
    struct store store;
};
#endif

#include "regions.h"

#define BACKEND_RESIZES 1
#define BACKEND_EXTENDS 1
#define BACKEND_SHRINKS 1
#define BACKEND_CHECKS 1
#define BACKEND_COUNTS 1

static inline bool backend_is_live(struct backend *backend, struct region *region, void *block)
{
    (void)backend;
    return is_live_block(region, block);
}

static inline size_t backend_size(struct backend *backend, void *block)
{
    (void)backend;
    return payload_size(block_of(block));
}

static size_t backend_largest(struct backend *backend)
{
    return store_largest_if_intact(backend, &backend->store);
}

static inline size_t backend_free_bytes(struct backend *backend)
{
    return store_free_bytes(&backend->store);
}

static bool backend_shrink(struct backend *backend, struct region *region, char *end)
{
    return store_shrink(&backend->store, region, end);
}

static bool backend_check(struct backend *backend, const struct walk *walk)
{
    return store_check(backend, &backend->store, walk->tally);
}

/* The functions below change free blocks without telling the back end, so it has to ask for them,
 * by defining BACKEND_RESHAPES before it includes this file. */
#ifdef BACKEND_RESHAPES
#include "sweep.h"

static size_t backend_lack(struct backend *backend, struct region *region, void *block, size_t size,
                           size_t align)
{
    return store_lack(&backend->store, region, block, size, align);
}

static void backend_join(struct backend *backend, char *from, char *to)
{
    store_close_gap(&backend->store, from, true, to, true);
}

static void backend_visit_free(struct backend *backend, size_t least, struct walk *walk)
{
    store_visit_free(&backend->store, least, walk);
}

static void backend_split(struct backend *backend, char *stretch, char *from, char *to)
{
    store_open_gap(&backend->store, block_of(stretch), from, to);
}
#endif

#endif
