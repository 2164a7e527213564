/* The cache of a heap with one CPU; interface.h says what each function is for.
 *
 * With no lock to avoid, slots go straight to and from their spans, and nothing moves in batches.
 * The cache is only there to spare other blocks from being cut and merged again and again. */
#ifndef KHEAP_CACHE_ONE_CPU_H
#define KHEAP_CACHE_ONE_CPU_H

#include "interface.h"

#define CACHE_SHARE 16 /* the cache may hold 1/16: see cache_usual_allowance */

/* The cache stays so small that a single allocation can empty it within its time bound. */
#define DRAIN_COST_MAX 96
#define BUDGET_PER_STEP ((budget_t)32)

/* Only one free in this many tries to make the cache, as there may be no room for a long time. */
#define FREES_PER_TRY 8

ALWAYS_INLINE bool cache_enter(struct caches *caches, struct core *core, struct cache_use *use)
{
    use->token = section_enter();
    use->handle = caches->cpu;
    use->own = NULL;
    use->backend = &core->backend;
    return true;
}

INLINE void cache_leave(struct cache_use use)
{
    section_leave(use.token);
}

/* A call for a slot does not need the cache, so its address is loaded only on demand. */
INLINE struct cpu_cache *cache_of(struct cache_use use)
{
    return use.handle->cache;
}

INLINE const struct backend_view *cache_view(struct cache_use use)
{
    return backend_view(use.backend);
}

INLINE bool cache_try_lock(struct cache_handle *handle)
{
    (void)handle;
    return true;
}

INLINE void cache_unlock(struct cache_handle *handle)
{
    (void)handle;
}

INLINE bool cache_take_slot(struct cache_use use, size_t size, struct cache_answer *answer)
{
    answer->usable = round_up(size, GRAIN);
    if (backend_take_slot(use.backend, size, &answer->block))
        return true;
    answer->met_damage = defence_has_note(defence_of(use.backend));
    return false;
}

INLINE bool cache_has_slot_room(struct cache_use use, const void *slot, struct found_block *found)
{
    (void)use, (void)slot, (void)found;
    return true;
}

INLINE bool cache_bypasses_lists(const struct found_block *found)
{
    return found->is_slot;
}

/* A small slot is never cached, so it gets list 0, which is always empty: no block is so small. */
INLINE struct cache_list *cache_list_for(struct cpu_cache *cache, size_t usable)
{
    return is_small_slot(usable) ? cache->list : cache_exact_list(cache, usable);
}

INLINE bool cache_batches_slots(size_t size)
{
    (void)size;
    return false;
}

ALWAYS_INLINE bool cache_batches_buffers(size_t size, size_t align)
{
    (void)size, (void)align;
    return false;
}

INLINE bool cache_batches_block(size_t usable)
{
    (void)usable;
    return false;
}

INLINE void cache_on_create(struct caches *caches, struct cpu_cache *cache)
{
    (void)caches, (void)cache;
}

INLINE void cache_on_reach(struct core *core, struct cpu_cache *cache)
{
    (void)core, (void)cache;
}

INLINE void cache_on_destroy(struct core *core, struct cpu_cache *cache)
{
    (void)core, (void)cache;
}

INLINE bool caches_need_refresh(struct caches *caches, bool was_found)
{
    if (!was_found || caches->cpu[0].cache->exact_limit)
        return false;
    return ++caches->uncached_frees % FREES_PER_TRY == 0;
}

/* The call that finds no room empties the only cache itself. */
INLINE bool caches_are_wanted(struct caches *caches)
{
    (void)caches;
    return false;
}

HELPER bool caches_should_drain_first(struct caches *caches, struct core *core)
{
    return caches->cpu[0].cache->bytes > heap_bytes(&core->backend) / CACHE_SHARE ||
           backend_is_fragmented(&core->backend);
}

/* Cached blocks keep their neighbours from merging, so a fragmented heap caches none. */
HELPER size_t cache_allowance(struct backend *backend)
{
    return backend_is_fragmented(backend) ? 0 : cache_usual_allowance(backend, CACHE_SHARE);
}

INLINE bool cache_can_afford(const struct cpu_cache *cache, const struct cache_list *list,
                             size_t more)
{
    return cache->drain_cost + more * cache_block_cost(list) <= DRAIN_COST_MAX;
}

INLINE void cache_count_cost(struct cpu_cache *cache, const struct cache_list *list, size_t more)
{
    cache->drain_cost += more * cache_block_cost(list);
}

#endif
