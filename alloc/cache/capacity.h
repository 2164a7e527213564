/* How many blocks each list of a cache may hold. A list starts with no capacity, so a size that is
 * seldom used holds no memory. It grows each time that more capacity would have saved a slow call.
 * Once the cache has its share of the heap, one list can grow only as another shrinks.
 *
 * The caller holds the heap's lock, and has sole use of the cache. */
#ifndef KHEAP_CACHE_CAPACITY_H
#define KHEAP_CACHE_CAPACITY_H

#include "defence.h"

/* The search for a list to shrink goes on by this many lists at a time, which bounds its time. */
#define LISTS_SEEN_PER_TURN 8

NEVER_INLINE static void cache_set_capacity(struct caches *caches, struct cpu_cache *cache,
                                            struct cache_list *list, size_t capacity)
{
    size_t more = capacity - (uint16_t)list->capacity; /* wraps around if the list shrinks */
    list->room = (int16_t)(capacity - cache_count(list));
    list->capacity = (int16_t)capacity;
    cache->bytes += more * list->size;
    cache_count_cost(cache, list, more);
    caches->bytes += more * list->size;
}

/* Gives blocks back to the back end until `kept` are left, or the budget is used up. */
INLINE void cache_spill(struct core *core, struct cache_list *list, size_t kept, budget_t *budget)
{
    if (cache_count(list) > kept && *budget > 0)
        list->room = (int16_t)((size_t)list->room +
                               backend_give_blocks(&core->backend, &list->first, list->size,
                                                   cache_count(list) - kept, budget));
    cache_recount_if_dropped(list);
}

/* Lowers a list's capacity towards `capacity`, as far as the budget allows. */
OUTLINE void cache_shrink_list(struct caches *caches, struct core *core, struct cpu_cache *cache,
                               struct cache_list *list, size_t capacity, budget_t *budget)
{
    cache_spill(core, list, capacity, budget);
    cache_set_capacity(caches, cache, list, max_size(capacity, cache_count(list)));
}

/* Looks at the next few lists in turn, and halves the first whose capacity is above `spared`. */
static void cache_halve_next(struct caches *caches, struct core *core, struct cpu_cache *cache,
                             size_t spared)
{
    size_t turn = cache->turn ? cache->turn - 1 : CACHE_LISTS - 1;
    size_t last = max_size(turn, LISTS_SEEN_PER_TURN) - LISTS_SEEN_PER_TURN;
    while (turn != last && (size_t)cache->list[turn].capacity <= spared)
        turn--;
    cache->turn = turn;
    struct cache_list *list = &cache->list[turn];
    if ((size_t)list->capacity > spared)
        cache_shrink_list(caches, core, cache, list, (size_t)list->capacity / 2, &(budget_t){1});
}

/* Adds `more` to a list's capacity, and returns true, if the limits allow that. If it is the cache
 * that is too large, another list shrinks instead, so that a later try may succeed. */
OUTLINE bool cache_grow_list(struct caches *caches, struct core *core, struct cpu_cache *cache,
                             struct cache_list *list, size_t more)
{
    struct backend *backend = &core->backend;
    size_t capacity = (size_t)list->capacity, bytes = more * list->size;
    if (capacity + more > LIST_CAPACITY_MAX || (capacity + more) * list->size > LIST_BYTES_MAX)
        return false;
    size_t allowance = cache_allowance(backend);
    bool is_shared_fairly =
        caches->bytes + bytes <= heap_bytes(backend) / ALL_CACHES_SHARE ||
        (heap_can_grow(backend) && cache->bytes + bytes <= CACHE_BYTES_IF_GROWING);
    bool is_allowed = cache->bytes + bytes <= allowance && is_shared_fairly &&
                      cache_can_afford(cache, list, more);
    if (is_allowed)
        cache_set_capacity(caches, cache, list, capacity + more);
    else /* a cache that is over its allowance shrinks any list; otherwise only a much larger one */
        cache_halve_next(caches, core, cache, cache->bytes > allowance ? 0 : 2 * capacity);
    return is_allowed;
}

/* Grows the exact list for a size that it has rejected, and that has now been asked for. If another
 * size has the list, its capacity is halved instead, and the list changes hands once that is 0. */
OUTLINE void cache_admit(struct caches *caches, struct core *core, struct cpu_cache *cache,
                         size_t usable)
{
    struct cache_list *list = cache_exact_list(cache, usable);
    list->rejected_size = 0;
    if (usable < SMALL_LIMIT && backend_has_plenty(&core->backend))
        return; /* the size will soon have slots, which are quicker */
    if (list->size != usable && list->capacity) {
        cache_shrink_list(caches, core, cache, list, (size_t)list->capacity / 2, &(budget_t){1});
    } else {
        list->size = (uint16_t)usable;
        cache_grow_list(caches, core, cache, list, (size_t)list->capacity / 2 + 1);
    }
}

#endif
