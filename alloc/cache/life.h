/* A cache's life. It is made when its CPU first needs it. When the heap needs the memory, the cache
 * is drained: its blocks go back to the back end, and at last the cache itself does. The caller
 * holds the heap's lock. */
#ifndef KHEAP_CACHE_LIFE_H
#define KHEAP_CACHE_LIFE_H

#include "capacity.h"

HELPER void caches_init(struct caches *caches)
{
    for (size_t cpu = 0; cpu < CACHE_HANDLES; cpu++)
        caches->cpu[cpu].cache = NO_CACHE;
}

/* Makes no cache if there is no room for one, or if it could hold fewer bytes than it takes. */
OUTLINE void cache_create(struct caches *caches, struct core *core, struct cache_handle *handle)
{
    struct backend *backend = &core->backend;
    if (!backend_allows_caches(backend) || cache_allowance(backend) < CACHE_SIZE)
        return;
    struct cpu_cache *cache =
        backend_reserve(backend, round_up(CACHE_SIZE, CACHE_LINE), CACHE_LINE);
    if (!cache)
        return;
    core_note_low_water(core);
    fill_words(cache, CACHE_SIZE, 0);
    cache->exact_limit = CACHED_SIZE_MAX + 1;
    cache_on_create(caches, cache);
    handle->cache = cache;
}

/* Gets sole use of this CPU's cache until cache_unlock, making the cache if need be. Returns NULL
 * if there can be none, if it is busy, or if it is due to be drained. */
INLINE struct cache_handle *caches_reach_own(struct caches *caches, struct core *core)
{
    struct cache_handle *handle = &caches->cpu[this_cpu()];
    if (caches_are_wanted(caches) || !cache_try_lock(handle))
        return NULL;
    if (unlikely(handle->cache == NO_CACHE))
        cache_create(caches, core, handle);
    if (unlikely(handle->cache == NO_CACHE)) {
        cache_unlock(handle);
        return NULL;
    }
    cache_on_reach(core, handle->cache);
    return handle;
}

/* Drains a cache of which the caller has sole use, as far as the budget allows. A list that is
 * emptied here loses its capacity, so the fast path does not fill it again between two steps. A
 * list that was empty already may still fill, and a later step finds it. */
OUTLINE void cache_drain(struct caches *caches, struct core *core, struct cache_handle *handle,
                         budget_t *budget)
{
    struct cpu_cache *cache = handle->cache;
    if (cache == NO_CACHE)
        return;
    struct cache_list *list = cache->list + CACHE_LISTS;
    do {
        list--;
        if (likely(!list->first))
            continue;
        cache_shrink_list(caches, core, cache, list, 0, budget);
        if (list->first)
            return;
    } while (list != cache->list);
    caches->bytes -= cache->bytes;
    handle->cache = NO_CACHE;
    cache_on_destroy(core, cache);
    backend_unreserve(&core->backend, cache);
    --*budget;
}

/* Drains a CPU's cache as far as the budget allows, unless it is out of reach. */
COLD static void caches_drain_cpu(struct caches *caches, struct core *core, size_t cpu,
                                  budget_t *budget)
{
    bool exists = caches->cpu[cpu].cache != NO_CACHE;
    struct cache_handle *handle = exists ? caches_reach(caches, cpu) : NULL;
    if (handle) {
        cache_drain(caches, core, handle, budget);
        cache_unlock(handle);
    }
}

/* With an inline port, asks each CPU to drain its cache, which it does over its next slow calls. */
HELPER void caches_request_drain(struct caches *caches)
{
    caches->drain_requests++;
}

#endif
