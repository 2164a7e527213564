/* The caches as the slow path sees them. The caller holds the heap's lock, and nobody waits for
 * that during a visit, so a gate that is shut opens soon unless its visitor has been interrupted.
 * In a build without caches all of this is empty. */
#ifndef KHEAP_CACHES_H
#define KHEAP_CACHES_H

#include "refill.h"

#if HEAP_CACHES

#define GATE_TRIES 32

/* For a cache that another CPU's refusal has asked for. */
#define EFFORT_OF_OBLIGING 20000

struct all_caches {
    struct cpu_caches places;
    _Alignas(CACHE_LINE) struct cache_totals totals;
};

INLINE void caches_init(struct all_caches *caches)
{
    for (size_t cpu = 0; cpu < CACHE_PLACES; cpu++)
        caches->places.cpu[cpu].cache = NO_CACHE;
}

/* Starts a visit to any CPU's cache, or gives NULL if that is out of reach. */
static struct cache_place *caches_reach(struct all_caches *caches, size_t cpu)
{
    struct cache_place *place = &caches->places.cpu[cpu];
    if (PORT_IS_INLINE)
        return cpu == this_cpu() ? place : NULL;
    for (size_t tries = GATE_TRIES; tries; tries--)
        if (cache_try_gate(place))
            return place;
    return NULL;
}

/* Empties this CPU's cache if there has been a refusal since it last looked. Only with an inline
 * port: otherwise the refused call has done that itself. */
INLINE void caches_oblige(struct all_caches *caches, struct core *core)
{
    if (!PORT_IS_INLINE || likely(!caches->totals.refusals))
        return;
    struct cache_place *place = &caches->places.cpu[this_cpu()];
    if (place->cache->refusals != caches->totals.refusals)
        cache_drain(&caches->totals, core, place, &(effort_t){EFFORT_OF_OBLIGING});
}

/* Starts a visit to this CPU's cache, made and brought up to date if need be, or gives NULL. */
INLINE struct cache_place *caches_visit_own(struct all_caches *caches, struct core *core)
{
    struct cache_place *place = &caches->places.cpu[this_cpu()];
    if (unlikely(!core->backend.tables) || !cache_try_gate(place))
        return NULL;
    if (unlikely(place->cache == NO_CACHE))
        cache_create(&caches->totals, core, place);
    if (unlikely(place->cache == NO_CACHE)) {
        cache_open_gate(place);
        return NULL;
    }
    backend_view_refresh(&core->backend, &place->cache->view);
    return place;
}

/* Fresh memory may hold the mark of a block that was there before. */
#define caches_unmark idle_unmark

/* Slots come in batches. Any other block has to be long enough for its whole class. */
OUTLINE void *caches_alloc_of_class(struct all_caches *caches, struct core *core, size_t size,
                                    size_t align, size_t size_class)
{
    if (core->backend.tables && (size_class < SMALL_CLASS_MAX || align <= GRAIN))
        size = size_class * GRAIN;
    void *block = backend_take_slot(&core->backend, size_class);
    if (!block && !(block = core_alloc(core, size, align, true)))
        return NULL;
    struct cache_place *place = caches_visit_own(caches, core);
    if (likely(place)) {
        cache_refill(&caches->totals, core, place->cache, size_class);
        cache_open_gate(place);
    }
    return block;
}

INLINE void caches_note_miss(struct all_caches *caches, struct core *core, size_t units)
{
    struct cache_place *place = &caches->places.cpu[this_cpu()];
    if (!place->cache->small_limit || !cache_try_gate(place))
        return;
    struct cache_list *list = cache_shared_list(place->cache, units);
    if (unlikely(list->turned_away == units))
        cache_favour(&caches->totals, core, place->cache, list);
    cache_open_gate(place);
}

/* The back end's block for a request that the cache could not serve, and more for the next ones. */
INLINE void *caches_alloc(struct all_caches *caches, struct core *core, size_t size, size_t align)
{
    caches_oblige(caches, core);
    size_t size_class = cache_class_for(size, align);
    if (!size_class && align <= GRAIN && size <= QUICK_SIZE_MAX)
        caches_note_miss(caches, core, units_for(size));
    void *block = size_class ? caches_alloc_of_class(caches, core, size, align, size_class)
                             : core_alloc(core, size, align, true);
    return block ? caches_unmark(block) : NULL;
}

OUTLINE bool caches_keep_of_class(struct all_caches *caches, struct core *core, void *block,
                                  size_t size_class, bool is_tagged)
{
    struct cache_place *place = caches_visit_own(caches, core);
    if (!place)
        return false;
    struct cache_list *list = &place->cache->list[size_class];
    bool wanted = !is_tagged || !list->turned_away;
    if (wanted && !list->room)
        cache_make_room(&caches->totals, core, place->cache, size_class);
    bool kept = wanted && list->room;
    if (kept)
        cache_push(list, block, idle_mark(core->backend.key, block));
    cache_open_gate(place);
    return kept;
}

#define caches_pass_on(found) ((found).how == FOUND_TAGGED && (found).usable > SMALL_MAX + TAG_SIZE)

/* For a sound block that the fast path could not take. False if the back end should have it. */
INLINE bool caches_keep(struct all_caches *caches, struct core *core, void *block, size_t usable)
{
    caches_oblige(caches, core);
    if (usable > SMALL_MAX + TAG_SIZE && (usable % GRAIN || usable > QUICK_SIZE_MAX))
        return false;
    return caches_keep_of_class(caches, core, block, cache_index_of(usable), usable % GRAIN);
}

/* A live block has its own mark only if freed bytes were copied back into it. The lists can tell,
 * but a cache that is out of reach has to be believed. */
OUTLINE COLD bool caches_search(struct all_caches *caches, void *block, size_t index)
{
    bool held = false;
    for (size_t cpu = 0; cpu < CPU_COUNT && !held; cpu++) {
        struct cpu_cache *cache = caches->places.cpu[cpu].cache;
        if (cache == NO_CACHE)
            continue;
        struct cache_place *place = caches_reach(caches, cpu);
        held = !place || idle_list_has(cache->list[index].first, block);
        if (place)
            cache_open_gate(place);
    }
    return held;
}

/* For a block that the back end takes for live. */
INLINE bool caches_may_hold(struct all_caches *caches, struct core *core, void *block,
                            size_t usable)
{
    return unlikely(has_idle_mark(core->backend.key, block)) && cache_index_of(usable) &&
           caches_search(caches, block, cache_index_of(usable));
}

/* The same for a walk, which goes by the mark alone. */
static bool caches_seem_to_hold(struct all_caches *caches, struct core *core, const void *block,
                                size_t usable)
{
    return caches->totals.count && cache_index_of(usable) &&
           shared_glance(&((const struct idle_block *)block)->mark) ==
               idle_mark(core->backend.key, block);
}

COLD static void caches_drain_cpu(struct all_caches *caches, struct core *core, size_t cpu,
                                  effort_t *effort)
{
    bool exists = caches->places.cpu[cpu].cache != NO_CACHE;
    struct cache_place *place = exists ? caches_reach(caches, cpu) : NULL;
    if (place) {
        cache_drain(&caches->totals, core, place, effort);
        cache_open_gate(place);
    }
}

#define caches_drain_own(caches, core, effort) caches_drain_cpu(caches, core, this_cpu(), effort)

/* Empties those within reach. */
COLD static void caches_drain(struct all_caches *caches, struct core *core, effort_t *effort)
{
    for (size_t cpu = 0; cpu < CPU_COUNT; cpu++)
        caches_drain_cpu(caches, core, cpu, effort);
}

/* And asks the others to follow at their next slow call. */
INLINE void caches_ask_others(struct all_caches *caches)
{
    caches->totals.refusals++;
}

COLD static bool cache_list_check(struct core *core, const struct cache_list *list)
{
    if (list->room < 0 || list->depth > CACHE_DEPTH_MAX)
        return false;
    int count = list->room;
    for (const struct idle_block *block = list->first; block; block = block->next)
        if (count++ >= list->depth || padding(block, GRAIN) || !region_of(&core->backend, block) ||
            !has_idle_mark(core->backend.key, block))
            return false;
    return count == list->depth;
}

/* A gate that has been overwritten is shut for good, which makes its CPU slow but does no harm. */
COLD static bool caches_check(struct all_caches *caches, struct core *core)
{
    bool sound = true;
    for (size_t cpu = 0; cpu < CPU_COUNT && sound; cpu++) {
        struct cpu_cache *cache = caches->places.cpu[cpu].cache;
        if (cache == NO_CACHE)
            continue;
        if (!is_block_in(&core->backend, block_of(cache), BLOCK_RESERVED) ||
            payload_size(block_of(cache)) < CACHE_SIZE)
            return false;
        struct cache_place *place = caches_reach(caches, cpu);
        for (size_t index = 0; place && index < CACHE_LISTS; index++)
            sound = sound && cache_list_check(core, &cache->list[index]);
        if (place)
            cache_open_gate(place);
    }
    return sound;
}

#else

#define caches_init(caches) ((void)0)
#define caches_unmark(block) (block)
#define caches_alloc(caches, core, size, align) core_alloc(core, size, align, true)
#define caches_oblige(caches, core) ((void)0)
#define caches_pass_on(found) false
#define caches_keep(caches, core, block, usable) false
#define caches_may_hold(caches, core, block, usable) false
#define caches_seem_to_hold(caches, core, block, usable) false
#define caches_drain_own(caches, core, effort) ((void)0)
#define caches_drain(caches, core, effort) ((void)0)
#define caches_ask_others(caches) ((void)0)
#define caches_check(caches, core) true

#endif
#endif
