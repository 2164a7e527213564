/* Two-level segregated fit (TLSF): find a bin by bit scan, cut the block, and put the rest in a
 * bin. Every step takes constant time.
 *
 * The store does nearly all of the work (see store/store.h). This back end only makes the choice:
 * it puts the current block in its bin before each search, so that the bins alone decide. */
#include "shallow.h"

#include "store/store.h"

#define BACKEND_RESHAPES 1
#define BACKEND_SLIDES 1

struct backend {
    struct store store;
};

#include "store/tagged.h"

static size_t backend_need(struct backend *backend, size_t size, size_t align)
{
    (void)backend;
    return store_need(size, align);
}

static void backend_add(struct backend *backend, struct region *region)
{
    store_add(&backend->store, region);
}

static void backend_extend(struct backend *backend, struct region *region, char *old_end)
{
    store_extend(&backend->store, region, old_end);
}

ALWAYS_INLINE void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    struct store *store = &backend->store;
    size_t units = units_for(size);
    store_set_current(store, NULL);
    if (align > GRAIN)
        return store_take_aligned(store, units, align);
    struct block *block = bins_find(&store->bins, units);
    return block ? store_cut_low(store, block, units) : NULL;
}

static inline void backend_free(struct backend *backend, void *block)
{
    store_give(&backend->store, block_of(block));
}

static inline bool backend_resize(struct backend *backend, void *block, size_t size)
{
    return store_resize(&backend->store, block_of(block), units_for(size));
}

static void *backend_slide(struct backend *backend, void *block, size_t size, size_t align)
{
    return store_slide(&backend->store, block_of(block), units_for(size), align);
}

static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk)
{
    return store_walk(backend, region, walk, NULL);
}
