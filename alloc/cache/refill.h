/* Refilling and spilling a cache in batches, and sharing its bytes out among its lists. The caller
 * holds the heap's lock and has sole use of the cache.
 *
 * A list starts with no depth and doubles it each time that more would have saved a slow call, at
 * the expense of the others once the cache has its share of the heap. */
#ifndef KHEAP_REFILL_H
#define KHEAP_REFILL_H

#include "cache.h"

#if CORE_IS_FAST

/* kheap.h states these. */
#define CACHE_BYTES_MAX ((size_t)1 << 20)
#define CACHE_BYTES_IF_GROWING ((size_t)256 << 10)
#define CACHE_SHARE (MANY_CPUS ? 8 : 16) /* a cache has at most this part of what is free, */
#define FRAGMENTED_CACHE_SHARE 64        /* or this part of a fragmented heap, */
#define ALL_CACHES_SHARE 4               /* and all of them together this */

#define LIST_CAPACITY_MAX 128
#define LIST_BYTES_MAX BATCH_BYTES_MAX /* so one row can fill any list */

/* What emptying a cache may take. With one CPU, so little that a single call can. */
#define DRAIN_COST_MAX (MANY_CPUS ? 2 * CACHE_LISTS * LIST_CAPACITY_MAX : 96)

#define CACHE_SIZE (sizeof(struct cpu_cache) + CACHE_LISTS * sizeof(struct cache_list))

#define BUDGET_PER_SPILL 6
#define LISTS_SEEN_PER_TURN 8

INLINE size_t cache_count(const struct cache_list *list)
{
    return (size_t)(list->depth - list->room);
}

/* The most that giving back one of its blocks takes. */
HELPER size_t cache_block_cost(const struct cache_list *list)
{
    return list->size % GRAIN ? 1 : 2;
}

NEVER_INLINE static void cache_set_capacity(struct caches *caches, struct cpu_cache *cache,
                                            struct cache_list *list, size_t depth)
{
    size_t more = depth - (uint16_t)list->depth; /* may wrap around */
    list->room = (int16_t)(depth - cache_count(list));
    list->depth = (int16_t)depth;
    cache->bytes += more * list->size;
    if (!MANY_CPUS)
        cache->budget += more * cache_block_cost(list);
    caches->bytes += more * list->size;
}

/* Gives back blocks until `kept` are left or the moves are used up. */
INLINE void cache_spill(struct core *core, struct cache_list *list, size_t kept, budget_t *budget)
{
    if (cache_count(list) > kept && *budget > 0)
        list->room = (int16_t)((size_t)list->room +
                               backend_give_blocks(&core->backend, &list->first, list->size,
                                                   cache_count(list) - kept, budget));
    if (KHEAP_HARDEN && !list->first) /* it may have been dropped */
        list->room = list->depth;
}

/* Lowers a list's depth, as far as the moves go. */
OUTLINE void cache_shrink_list(struct caches *caches, struct core *core, struct cpu_cache *cache,
                               struct cache_list *list, size_t depth, budget_t *budget)
{
    cache_spill(core, list, depth, budget);
    cache_set_capacity(caches, cache, list, max_size(depth, cache_count(list)));
}

/* Halves the next list that is deeper than `depth`, if one of a few is. */
static void cache_halve_next(struct caches *caches, struct core *core, struct cpu_cache *cache,
                             size_t depth)
{
    size_t turn = cache->turn ? cache->turn - 1 : CACHE_LISTS - 1;
    size_t last = max_size(turn, LISTS_SEEN_PER_TURN) - LISTS_SEEN_PER_TURN;
    while (turn != last && (size_t)cache->list[turn].depth <= depth)
        turn--;
    cache->turn = turn;
    if ((size_t)cache->list[turn].depth > depth)
        cache_shrink_list(caches, core, cache, &cache->list[turn],
                          (size_t)cache->list[turn].depth / 2, &(budget_t){1});
}

/* The bytes that a cache may have depth for. Cached blocks keep their neighbours from merging, so a
 * fragmented heap has few. But many CPUs would rather grow it than wait for its lock. */
HELPER size_t cache_allowance(struct backend *backend)
{
    size_t total = heap_bytes(backend);
    bool grows = heap_can_grow(backend);
    if (!(MANY_CPUS && grows) && backend_is_fragmented(backend))
        return MANY_CPUS ? min_size(total / FRAGMENTED_CACHE_SHARE, CACHE_BYTES_MAX) : 0;
    return min_size(grows ? max_size(total / CACHE_SHARE, CACHE_BYTES_IF_GROWING)
                          : backend_free_bytes(backend) / CACHE_SHARE,
                    CACHE_BYTES_MAX);
}

/* Returns whether it could. If not, another list gives some depth up. */
OUTLINE bool cache_grow_list(struct caches *caches, struct core *core, struct cpu_cache *cache,
                             struct cache_list *list, size_t more)
{
    struct backend *backend = &core->backend;
    size_t depth = (size_t)list->depth, bytes = more * list->size;
    if (depth + more > LIST_CAPACITY_MAX || (depth + more) * list->size > LIST_BYTES_MAX)
        return false;
    size_t allowance = cache_allowance(backend);
    bool is_shared_fairly =
        caches->bytes + bytes <= heap_bytes(backend) / ALL_CACHES_SHARE ||
        (heap_can_grow(backend) && cache->bytes + bytes <= CACHE_BYTES_IF_GROWING);
    bool allowed = cache->bytes + bytes <= allowance && is_shared_fairly &&
                   (MANY_CPUS || cache->budget + more * cache_block_cost(list) <= DRAIN_COST_MAX);
    if (allowed)
        cache_set_capacity(caches, cache, list, depth + more);
    else
        cache_halve_next(caches, core, cache, cache->bytes > allowance ? 0 : 2 * depth);
    return allowed;
}

/* For a request that an exact list would have served, had it kept what it turned away. */
OUTLINE void cache_admit(struct caches *caches, struct core *core, struct cpu_cache *cache,
                         size_t usable)
{
    struct cache_list *list = cache_exact_list(cache, usable);
    list->rejected_size = 0;
    if (usable < SMALL_LIMIT && backend_has_plenty(&core->backend))
        return;
    if (list->size != usable && list->depth) {
        cache_shrink_list(caches, core, cache, list, (size_t)list->depth / 2, &(budget_t){1});
    } else {
        list->size = (uint16_t)usable;
        cache_grow_list(caches, core, cache, list, (size_t)list->depth / 2 + 1);
    }
}

/* For a list of slots that has run dry or over. */
INLINE bool cache_double(struct caches *caches, struct core *core, struct cpu_cache *cache,
                         size_t small_size)
{
    struct cache_list *list = cache_list_at(cache, 0, small_size);
    list->size = (uint16_t)small_size;
    return list->depth < LIST_CAPACITY_MAX &&
           cache_grow_list(caches, core, cache, list, max_size((size_t)list->depth, 4));
}

/* A batch is three quarters of a list, which leaves room for a change of direction. */
HELPER void cache_refill(struct caches *caches, struct core *core, struct cpu_cache *cache,
                         size_t small_size)
{
    struct cache_list *list = cache_list_at(cache, 0, small_size);
    cache_double(caches, core, cache, small_size);
    if (!list->first)
        list->room = (int16_t)((size_t)list->room -
                               backend_take_slots(&core->backend, small_size, &list->first,
                                                  (size_t)list->depth * 3 / 4));
}

/* The list for row blocks of this size, or NULL. Like any exact list it has depth only once it has
 * turned away a block that was then asked for, so a size that is seldom used holds no memory. */
INLINE struct cache_list *cache_buffer_list(struct cpu_cache *cache, size_t size)
{
    struct cache_list *list = cache_exact_list(cache, size);
    return list->size == size && list->depth ? list : NULL;
}

/* Refills an empty list of row blocks, and takes one of them. NULL if it cannot. */
HELPER void *cache_take_buffers(struct core *core, struct cpu_cache *cache, size_t size)
{
    struct cache_list *list = cache_buffer_list(cache, size);
    if (!list || list->first)
        return NULL;
    size_t most = (size_t)list->depth * 3 / 4 + 1;
    size_t count = backend_take_buffers(&core->backend, size, &list->first, most);
    if (!count)
        return NULL;
    struct idle_block *first = list->first;
    list->first = first->next;
    list->room = (int16_t)((size_t)list->room - (count - 1));
    return idle_unmark(first);
}

/* Doubles a list of row blocks, up to its limit. Returns whether it is deeper now. */
INLINE bool cache_double_buffers(struct caches *caches, struct core *core, struct cpu_cache *cache,
                                 struct cache_list *list)
{
    size_t depth = (size_t)list->depth, more = min_size(depth, LIST_BYTES_MAX / list->size - depth);
    return more && cache_grow_list(caches, core, cache, list, more);
}

/* Makes room for a small slot or a row block: a full list is deepened, or else most of it is
 * spilled. Returns whether the list has room now. */
HELPER bool cache_make_room(struct caches *caches, struct core *core, struct cpu_cache *cache,
                            size_t usable)
{
    bool is_slot = usable < SMALL_LIMIT;
    struct cache_list *list =
        is_slot ? cache_list_at(cache, 0, usable) : cache_buffer_list(cache, usable);
    if (!list || list->room)
        return list;
    if (is_slot ? !cache_double(caches, core, cache, usable)
                : !cache_double_buffers(caches, core, cache, list))
        cache_spill(core, list, (size_t)list->depth / 4, &(budget_t){BUDGET_PER_SPILL});
    return list->room;
}

/* Leaves the place as it is if the cache could hold less than it takes. */
OUTLINE void cache_create(struct caches *caches, struct core *core, struct cache_handle *place)
{
    struct backend *backend = &core->backend;
    if (!backend_is_cached(backend) || cache_allowance(backend) < CACHE_SIZE)
        return;
    struct cpu_cache *cache =
        backend_reserve(backend, round_up(CACHE_SIZE, CACHE_LINE), CACHE_LINE);
    if (!cache)
        return;
    core_note_low_water(core);
    fill_words(cache, CACHE_SIZE, 0);
    cache->exact_limit = CACHED_SIZE_MAX + 1;
#if MANY_CPUS
    cache->small_limit = SMALL_LIMIT - GRAIN + 1;
    cache->refusals = caches->refusals;
#endif
    (void)caches;
    place->cache = cache;
}

/* Gives back the cache's blocks, and then the cache itself, as far as the moves go. A list that has
 * been emptied stays so, as it loses its depth. */
OUTLINE void cache_drain(struct caches *caches, struct core *core, struct cache_handle *place,
                         budget_t *budget)
{
    struct cpu_cache *cache = place->cache;
    if (cache == NO_CACHE)
        return;
    struct cache_list *list = cache->list + CACHE_LISTS;
    do {
        if (likely(!(--list)->first))
            continue;
        cache_shrink_list(caches, core, cache, list, 0, budget);
        if (list->first)
            return;
    } while (list != cache->list);
    caches->bytes -= cache->bytes;
    place->cache = NO_CACHE;
#if MANY_CPUS
    backend_close_view(&core->backend, &cache->view);
#endif
    backend_unreserve(&core->backend, cache);
    --*budget;
}

#endif
#endif
