/* Looking into the caches: whether they hold a given block, and whether their lists are intact.
 * Nothing here follows a link before it has made sure that the link leads into the heap. The caller
 * holds the heap's lock. */
#ifndef KHEAP_CACHE_CHECK_H
#define KHEAP_CACHE_CHECK_H

#include "defence.h"

COLD static bool cache_list_has(struct core *core, const struct cache_list *list, const void *block)
{
    const struct idle_block *idle = list->first;
    for (size_t left = LIST_CAPACITY_MAX; left && idle != block; left--, idle = idle->next)
        if (padding(idle, GRAIN) || !region_of(&core->backend, idle))
            return false;
    return idle == block;
}

/* Whether a block that has its mark is really in a cache. It may instead be a live block into which
 * the program has copied freed bytes. If a cache is out of reach, the mark has to be believed. */
OUTLINE COLD bool caches_search(struct caches *caches, struct core *core, const void *block,
                                size_t usable)
{
    bool is_held = false;
    for (size_t cpu = 0; cpu < CPU_COUNT && !is_held; cpu++) {
        struct cpu_cache *cache = caches->cpu[cpu].cache;
        if (cache == NO_CACHE)
            continue;
        struct cache_handle *handle = caches_reach(caches, cpu);
        if (handle) {
            is_held = cache_list_has(core, cache_list_for(cache, usable), block);
            cache_unlock(handle);
        } else {
            is_held = caches_believe_mark(core, block);
        }
    }
    return is_held;
}

/* Whether a block has the mark of a cached one. Its owner may be writing to it meanwhile. */
INLINE bool caches_see_mark(struct core *core, const void *block, size_t usable)
{
    return usable <= CACHED_SIZE_MAX && idle_seems_marked(caches_key(core), block, false);
}

/* Whether a block that the back end takes for live is in a cache, as far as can be told. */
INLINE bool caches_may_hold(struct caches *caches, struct core *core, const void *block,
                            size_t usable)
{
    return caches_see_first(caches, block, usable) ||
           (unlikely(caches_see_mark(core, block, usable)) &&
            caches_search(caches, core, block, usable));
}

COLD static bool cache_list_check(struct core *core, const struct cache_list *list)
{
    if (list->room < 0 || list->capacity > LIST_CAPACITY_MAX)
        return false;
    int count = list->room;
    for (const struct idle_block *block = list->first; block; block = block->next, count++) {
        if (count >= list->capacity || padding(block, GRAIN) ||
            !checked_region_of(&core->backend, block))
            return false;
        note_suspect(&core->backend, block);
        if (!has_idle_mark(caches_key(core), block) || !idle_is_sealed(caches_key(core), block))
            return false;
    }
    return count == list->capacity;
}

COLD static bool cache_check_lists(struct core *core, const struct cpu_cache *cache)
{
    for (size_t index = 0; index < CACHE_LISTS; index++)
        if (!cache_list_check(core, &cache->list[index]))
            return false;
    return true;
}

/* Whether every block of a cache, and the cache itself, could merge with its free neighbours. */
COLD static bool cache_can_go_back(struct core *core, struct cpu_cache *cache)
{
    for (const struct cache_list *list = cache->list; list < cache->list + CACHE_LISTS; list++)
        for (struct idle_block *block = list->first; block; block = block->next)
            if (!backend_can_take_back(&core->backend, block))
                return false;
    return backend_can_take_back(&core->backend, cache);
}

/* Checks the lists of every cache that is within reach. A cache whose lock has been overwritten
 * stays out of reach for good, which makes its CPU slow but does no harm.
 *
 * A check `for_drain` also looks at the free memory that the blocks would merge with. It fails if a
 * cache's lock is busy, because the drain might then get at a cache that has not been checked. */
COLD static bool caches_check_for(struct caches *caches, struct core *core, bool for_drain)
{
    bool intact = true;
    for (size_t cpu = 0; cpu < CPU_COUNT && intact; cpu++) {
        struct cpu_cache *cache = caches->cpu[cpu].cache;
        if (cache == NO_CACHE)
            continue;
        note_suspect(&core->backend, cache);
        if (!backend_is_reserved(&core->backend, cache, CACHE_SIZE))
            return false;
        struct cache_handle *handle = caches_reach(caches, cpu);
        if (!handle) {
            intact = !(CACHES_HAVE_LOCKS && for_drain);
            continue;
        }
        intact = cache_check_lists(core, cache) && (!for_drain || cache_can_go_back(core, cache));
        cache_unlock(handle);
    }
    return intact;
}

#define caches_check(caches, core) caches_check_for(caches, core, false)
#define caches_can_drain(caches, core) caches_check_for(caches, core, true)

#endif
