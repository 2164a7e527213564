/* What KHEAP_HARDEN adds to the caches' slow path, beyond the seals on links in idle.h. The caller
 * holds the heap's lock. */
#ifndef KHEAP_CACHE_DEFENCE_H
#define KHEAP_CACHE_DEFENCE_H

#include "reach.h"

#if KHEAP_HARDEN

/* The back end drops the rest of a list when it meets a damaged link, and then the count is off. */
INLINE void cache_recount_if_dropped(struct cache_list *list)
{
    if (!list->first)
        list->room = list->capacity;
}

/* Whether the block is the first on a list of this CPU's cache. That gives a second free away even
 * if the program has cleared the block, and with it the mark. */
INLINE bool caches_see_first(struct caches *caches, const void *block, size_t usable)
{
    if (usable >= caches->cpu[this_cpu()].cache->exact_limit)
        return false;
    struct cache_handle *handle = caches_reach(caches, this_cpu());
    if (!handle)
        return false;
    bool is_first = leads_list(cache_list_for(handle->cache, usable)->first, block);
    cache_unlock(handle);
    return is_first;
}

/* Whether to believe that a marked block is in a cache that is out of reach. A hardened mark has
 * only 32 bits, which a live block may hold by chance, so the link's seal has to agree. */
INLINE bool caches_believe_mark(struct core *core, const void *block)
{
    return idle_seems_marked(caches_key(core), block, true);
}

/* Whether a block without a mark is sure not to be in a cache. */
#define UNMARKED_MEANS_UNCACHED false

#else

#define cache_recount_if_dropped(list) ((void)0)
#define caches_see_first(caches, block, usable) ((void)(caches), false)
#define caches_believe_mark(core, block) true
#define UNMARKED_MEANS_UNCACHED true

#endif
#endif
