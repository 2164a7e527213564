/* The caches as the slow path sees them. The caller holds the heap's lock, and nobody waits for
 * that while using a cache, so a gate that is shut opens soon unless its user has been interrupted.
 * In a build without caches all of this is empty. */
#ifndef KHEAP_CACHES_H
#define KHEAP_CACHES_H

#include "refill.h"

#if CORE_IS_FAST

#define CACHE_LOCK_TRIES 32
#define FREES_PER_TRY 8 /* at making a cache, for one CPU: there may be no room for long */
#define LARGE_CACHE_SHARE 16

INLINE uint64_t caches_key(struct core *core)
{
    return backend_key(backend_view(&core->backend));
}

HELPER void caches_init(struct caches *caches)
{
    for (size_t cpu = 0; cpu < CACHE_HANDLES; cpu++)
        caches->cpu[cpu].cache = NO_CACHE;
}

/* Gets sole use of any CPU's cache, until its gate is opened. NULL if it is out of reach. */
static struct cache_handle *caches_reach(struct caches *caches, size_t cpu)
{
    struct cache_handle *place = &caches->cpu[cpu];
    if (!CACHES_HAVE_LOCKS)
        return cpu == this_cpu() ? place : NULL;
    for (size_t tries = CACHE_LOCK_TRIES; tries; tries--)
        if (cache_try_lock(place))
            return place;
    return NULL;
}

/* Whether this CPU should empty its cache, as some allocation has found no room since that was
 * made. Only with an inline port: otherwise a call that is refused has emptied it itself. */
INLINE bool caches_are_wanted(struct caches *caches)
{
    (void)caches;
#if MANY_CPUS && PORT_IS_INLINE
    if (unlikely(caches->refusals)) {
        struct cpu_cache *cache = caches->cpu[this_cpu()].cache;
        return cache != NO_CACHE && cache->refusals != caches->refusals;
    }
#endif
    return false;
}

HELPER void caches_note_refusal(struct caches *caches)
{
    caches->refusals++;
}

/* Gets sole use of this CPU's cache, made and brought up to date if need be, or gives NULL. */
INLINE struct cache_handle *caches_reach_own(struct caches *caches, struct core *core)
{
    struct cache_handle *place = &caches->cpu[this_cpu()];
    if (caches_are_wanted(caches) || !cache_try_lock(place))
        return NULL;
    if (unlikely(place->cache == NO_CACHE))
        cache_create(caches, core, place);
    if (unlikely(place->cache == NO_CACHE)) {
        cache_unlock(place);
        return NULL;
    }
#if MANY_CPUS
    backend_update_view(&core->backend, &place->cache->view);
#endif
    return place;
}

/* Refills the list of slots of `small_size`, or else deepens the exact one that has `rejected_size`
 * that size. With neither it only makes sure of the cache. */
OUTLINE void caches_stock(struct caches *caches, struct core *core, size_t small_size,
                          size_t rejected_size)
{
    struct cache_handle *place = caches_reach_own(caches, core);
    if (!place)
        return;
    if (MANY_CPUS && small_size)
        cache_refill(caches, core, place->cache, small_size);
    else if (rejected_size)
        cache_admit(caches, core, place->cache, rejected_size);
    cache_unlock(place);
}

OUTLINE void *caches_take_buffers(struct caches *caches, struct core *core, size_t size)
{
    struct cache_handle *place = caches_reach_own(caches, core);
    if (!place)
        return NULL;
    void *block = cache_take_buffers(core, place->cache, size);
    cache_unlock(place);
    return block;
}

/* The back end's block for a request that the cache could not serve, which it readies for the next.
 * A caller that `may_grow` the heap can be refused its last crumbs. */
ALWAYS_INLINE void *caches_alloc(struct caches *caches, struct core *core, size_t size,
                                 size_t align, size_t rejected_size, bool may_grow)
{
    struct backend *backend = &core->backend;
    if (unlikely(rejected_size))
        caches_stock(caches, core, 0, rejected_size);
    if (MANY_CPUS && size == align && is_buffer_size(size)) {
        void *block = caches_take_buffers(caches, core, size);
        if (block)
            return block;
    }
    if (!MANY_CPUS || size >= SMALL_LIMIT)
        return backend_alloc_or_grow(backend, size, align, may_grow);
    void *block = backend_alloc_or_grow(backend, size, align, may_grow);
    size_t small_size = align > GRAIN ? backend_untagged_size(size, align) : round_up(size, GRAIN);
    if (block && backend_has_slots(backend, small_size))
        caches_stock(caches, core, small_size, 0);
    return block;
}

/* For a small slot or a row block, which go in batches. */
OUTLINE bool caches_keep_batched(struct caches *caches, struct core *core, void *block,
                                 size_t usable)
{
    struct cache_handle *place = caches_reach_own(caches, core);
    if (!place) {
        if (caches_are_wanted(caches))
            cache_drain(caches, core, &caches->cpu[this_cpu()], &(budget_t){1});
        return false;
    }
    bool kept = cache_make_room(caches, core, place->cache, usable);
    if (kept)
        cache_push(cache_list_for(place->cache, usable), block, caches_key(core),
                   idle_mark(caches_key(core), block));
    cache_unlock(place);
    return kept;
}

/* For a sound block that the fast path could not take, or had not even `found`: the cache may be
 * missing, or out of date. False if the back end should have the block. */
INLINE bool caches_keep(struct caches *caches, struct core *core, void *block, size_t usable,
                        bool found)
{
    bool is_untagged = usable % GRAIN == 0; /* tested first, as most that come here have a tag */
    if (MANY_CPUS && is_untagged && (usable < SMALL_LIMIT || is_buffer_size(usable)))
        return caches_keep_batched(caches, core, block, usable);
    bool renews = MANY_CPUS ? !found
                            : found && !caches->cpu[0].cache->exact_limit &&
                                  ++caches->uncached_frees % FREES_PER_TRY == 0;
    if (unlikely(renews) && usable <= CACHED_SIZE_MAX)
        caches_stock(caches, core, 0, 0);
    return false;
}

/* It follows no link out of the heap, and no more than there can be. */
COLD static bool cache_list_has(struct core *core, const struct cache_list *list, const void *block)
{
    const struct idle_block *idle = list->first;
    for (size_t left = LIST_CAPACITY_MAX; left && idle != block; left--, idle = idle->next)
        if (padding(idle, GRAIN) || !region_of(&core->backend, idle))
            return false;
    return idle == block;
}

/* A live block has its own mark only if freed bytes were copied back into it. The lists can tell,
 * but a cache that is out of reach has to be believed. */
OUTLINE COLD bool caches_search(struct caches *caches, struct core *core, const void *block,
                                size_t usable)
{
    bool held = false;
    for (size_t cpu = 0; cpu < CPU_COUNT && !held; cpu++) {
        struct cpu_cache *cache = caches->cpu[cpu].cache;
        if (cache == NO_CACHE)
            continue;
        struct cache_handle *place = caches_reach(caches, cpu);
        held = !place ? !KHEAP_HARDEN || idle_seems_marked(caches_key(core), block, true)
                      : cache_list_has(core, cache_list_for(cache, usable), block);
        if (place)
            cache_unlock(place);
    }
    return held;
}

/* For a block that the back end takes for live, and that its owner may be writing. */
INLINE bool caches_see_mark(struct core *core, const void *block, size_t usable)
{
    return usable <= CACHED_SIZE_MAX && idle_seems_marked(caches_key(core), block, false);
}

/* Whether a block leads a list of this CPU's cache, with KHEAP_HARDEN. */
INLINE bool caches_see_first(struct caches *caches, const void *block, size_t usable)
{
    if (!KHEAP_HARDEN || usable >= caches->cpu[this_cpu()].cache->exact_limit)
        return false;
    struct cache_handle *place = caches_reach(caches, this_cpu());
    bool leads = place && leads_list(cache_list_for(place->cache, usable)->first, block);
    if (place)
        cache_unlock(place);
    return leads;
}

INLINE bool caches_may_hold(struct caches *caches, struct core *core, const void *block,
                            size_t usable)
{
    return caches_see_first(caches, block, usable) ||
           (unlikely(caches_see_mark(core, block, usable)) &&
            caches_search(caches, core, block, usable));
}

/* Empties the cache of a CPU, if that is within reach, as far as the moves go. */
COLD static void caches_drain_cpu(struct caches *caches, struct core *core, size_t cpu,
                                  budget_t *budget)
{
    bool exists = caches->cpu[cpu].cache != NO_CACHE;
    struct cache_handle *place = exists ? caches_reach(caches, cpu) : NULL;
    if (place) {
        cache_drain(caches, core, place, budget);
        cache_unlock(place);
    }
}

/* Whether this CPU's cache should be emptied before the heap grows. With many, a large one is worth
 * keeping, as it spares the lock; and a small heap must be let grow until it has room for one. */
HELPER bool caches_should_drain_first(struct caches *caches, struct core *core)
{
    size_t total = heap_bytes(&core->backend);
    if (MANY_CPUS && total < ALL_CACHES_SHARE * CACHE_BYTES_IF_GROWING)
        return false;
    return (!MANY_CPUS && caches->cpu[0].cache->bytes > total / LARGE_CACHE_SHARE) ||
           backend_is_fragmented(&core->backend);
}

COLD static bool cache_list_check(struct core *core, const struct cache_list *list)
{
    if (list->room < 0 || list->depth > LIST_CAPACITY_MAX)
        return false;
    int count = list->room;
    for (const struct idle_block *block = list->first; block; block = block->next) {
        if (count++ >= list->depth || padding(block, GRAIN) ||
            !checked_region_of(&core->backend, block))
            return false;
        note_suspect(&core->backend, block);
        if (!has_idle_mark(caches_key(core), block) || !idle_is_sealed(caches_key(core), block))
            return false;
    }
    return count == list->depth;
}

/* A gate that has been overwritten is shut for good, which makes its CPU slow but does no harm. */
COLD static bool caches_check(struct caches *caches, struct core *core)
{
    bool intact = true;
    for (size_t cpu = 0; cpu < CPU_COUNT && intact; cpu++) {
        struct cpu_cache *cache = caches->cpu[cpu].cache;
        if (cache == NO_CACHE)
            continue;
        note_suspect(&core->backend, cache);
        if (!backend_is_reserved(&core->backend, cache, CACHE_SIZE))
            return false;
        struct cache_handle *place = caches_reach(caches, cpu);
        for (size_t index = 0; place && index < CACHE_LISTS; index++)
            intact = intact && cache_list_check(core, &cache->list[index]);
        if (place)
            cache_unlock(place);
    }
    return intact;
}

/* Whether emptying every cache that is within reach would follow only sound links. */
COLD static bool caches_can_drain(struct caches *caches, struct core *core)
{
    bool can = caches_check(caches, core);
    for (size_t cpu = 0; cpu < CPU_COUNT && can; cpu++) {
        struct cpu_cache *cache = caches->cpu[cpu].cache;
        struct cache_handle *place = cache == NO_CACHE ? NULL : caches_reach(caches, cpu);
        if (!place)
            continue;
        can = backend_can_take_back(&core->backend, cache);
        for (const struct cache_list *list = cache->list; list < cache->list + CACHE_LISTS; list++)
            for (struct idle_block *block = list->first; block && can; block = block->next)
                can = backend_can_take_back(&core->backend, block);
        cache_unlock(place);
    }
    return can;
}

#else

#define DRAIN_COST_MAX ((size_t)0)
#define caches_init(caches) ((void)0)
#define caches_are_wanted(caches) false
#define caches_note_refusal(caches) ((void)0)
#define caches_alloc(caches, core, size, align, rejected_size, may_grow)                           \
    ((void)(rejected_size), (void)(may_grow), backend_alloc(&(core)->backend, size, align))
#define caches_keep(caches, core, block, usable, found) false
#define caches_see_first(caches, block, usable) false
#define caches_may_hold(caches, core, block, usable) ((void)(block), (void)(usable), false)
#define caches_drain_cpu(caches, core, cpu, budget) ((void)(cpu), (void)(budget))
#define caches_should_drain_first(caches, core) false
#define caches_check(caches, core) true
#define caches_can_drain(caches, core) true

#endif
#endif
