/* Getting at any CPU's cache from the slow path. The caller holds the heap's lock. Nobody waits for
 * that lock while using a cache, so a cache that is busy will soon be free, unless its user has
 * been interrupted. */
#ifndef KHEAP_CACHE_REACH_H
#define KHEAP_CACHE_REACH_H

#include "cpus.h"

#define CACHE_LOCK_TRIES 32

INLINE uint64_t caches_key(struct core *core)
{
    return backend_key(backend_view(&core->backend));
}

/* Gets sole use of a CPU's cache until cache_unlock. Returns NULL if the cache is *out of reach*:
 * it stays busy, or it is another CPU's and caches have no locks. */
static struct cache_handle *caches_reach(struct caches *caches, size_t cpu)
{
    struct cache_handle *handle = &caches->cpu[cpu];
    if (!CACHES_HAVE_LOCKS)
        return cpu == this_cpu() ? handle : NULL;
    for (size_t tries = CACHE_LOCK_TRIES; tries; tries--)
        if (cache_try_lock(handle))
            return handle;
    return NULL;
}

#endif
