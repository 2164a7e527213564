/* Refilling and spilling a cache in batches, and sharing its bytes out among its lists. The caller
 * holds the heap's lock and is visiting the cache.
 *
 * A list starts with no depth and doubles it each time that it runs dry or over, at the expense of
 * the others once the cache has its share of the heap. */
#ifndef KHEAP_REFILL_H
#define KHEAP_REFILL_H

#include "cache.h"

#if HEAP_CACHES

/* kheap.h states these. */
#define CACHE_DEPTH_MAX 64
#define CACHE_BYTES_MAX ((size_t)1 << 20)
#define CACHE_SHARE 8        /* a cache has at most this part of the heap */
#define TIGHT_CACHE_SHARE 32 /* or, unless there is plenty, of what is free */
#define ALL_CACHES_SHARE 4   /* and all of them together this */
#define CACHE_BYTES_IF_GROWING ((size_t)256 << 10)
#define CACHE_LIST_BYTES_MAX ((size_t)32 << 10)

_Static_assert(sizeof(struct cache_list) == sizeof(struct idle_block), "see cache_create");

#define CACHE_SIZE (sizeof(struct cpu_cache) + CACHE_LISTS * sizeof(struct cache_list))

/* For one spill, unless memory is being taken back. */
#define EFFORT_OF_A_SPILL 800
#define EFFORT_OF_NARROWING 150

/* After this many spills in a row the program is only freeing, and likewise for refills. Then whole
 * lists are moved, not halves. */
#define BATCHES_OF_A_TREND 6

/* What all caches have in common, under the lock. */
struct cache_totals {
    size_t count, bytes;
    size_t refusals; /* last resorts so far; a cache that has missed one is emptied */
};

INLINE size_t cache_count(const struct cache_list *list)
{
    return (size_t)(list->depth - list->room);
}

static void cache_set_depth(struct cache_totals *totals, struct cpu_cache *cache,
                            struct cache_list *list, size_t depth)
{
    size_t old_depth = (uint16_t)list->depth;
    size_t bytes = (depth - old_depth) * list->units * GRAIN; /* may wrap around */
    list->room = (int16_t)(depth - cache_count(list));
    list->depth = (int16_t)depth;
    cache->bytes += bytes;
    totals->bytes += bytes;
}

/* Gives back blocks until `kept` are left or the effort is used up. */
INLINE void cache_spill(struct core *core, struct cache_list *list, size_t kept, effort_t *effort)
{
    if (cache_count(list) > kept)
        list->room =
            (int16_t)((size_t)list->room + backend_give_blocks(&core->backend, &list->first,
                                                               cache_count(list) - kept, effort));
}

/* Halves a list's depth, as far as a small effort goes. */
OUTLINE void cache_narrow(struct cache_totals *totals, struct core *core, struct cpu_cache *cache,
                          struct cache_list *list)
{
    size_t depth = (size_t)list->depth / 2;
    cache_spill(core, list, depth, &(effort_t){EFFORT_OF_NARROWING});
    cache_set_depth(totals, cache, list, max_size(depth, cache_count(list)));
}

/* Narrows the next list that is deeper than `depth`, if one of a few is. */
static void cache_narrow_next(struct cache_totals *totals, struct core *core,
                              struct cpu_cache *cache, size_t depth)
{
    size_t turn = cache->turn ? cache->turn - 1 : CACHE_LISTS - 1;
    for (size_t last = max_size(turn, 12) - 12;
         turn != last && (size_t)cache->list[turn].depth <= depth;)
        turn--;
    cache->turn = turn;
    if ((size_t)cache->list[turn].depth > depth)
        cache_narrow(totals, core, cache, &cache->list[turn]);
}

/* The bytes that a cache may have depth for. In a heap of fixed size they shrink as it fills. */
INLINE size_t cache_allowance(struct core *core)
{
    struct backend *backend = &core->backend;
    size_t room = heap_can_grow(backend) ? heap_bytes(backend) : backend->store.free_units * GRAIN;
    return min_size(
        room / (heap_can_grow(backend) || has_plenty(backend) ? CACHE_SHARE : TIGHT_CACHE_SHARE),
        CACHE_BYTES_MAX);
}

/* Returns whether it could. */
OUTLINE bool cache_deepen(struct cache_totals *totals, struct core *core, struct cpu_cache *cache,
                          struct cache_list *list)
{
    size_t depth = (size_t)list->depth,
           more = min_size(depth              ? depth
                           : list->units < 16 ? 4
                                              : 1,
                           CACHE_DEPTH_MAX - depth),
           bytes = more * list->units * GRAIN;
    if (!more || (depth + more) * list->units * GRAIN > CACHE_LIST_BYTES_MAX)
        return false;
    bool within_share = cache->bytes + bytes <= cache_allowance(core) &&
                        totals->bytes + bytes <= heap_bytes(&core->backend) / ALL_CACHES_SHARE;
    bool allowed = (within_share || (heap_can_grow(&core->backend) &&
                                     cache->bytes + bytes <= CACHE_BYTES_IF_GROWING));
    if (allowed)
        cache_set_depth(totals, cache, list, depth + more);
    else if (!within_share && !heap_can_grow(&core->backend) &&
             cache->bytes > cache_allowance(core))
        cache_narrow_next(totals, core, cache, 0);
    else
        cache_narrow_next(totals, core, cache, 2 * depth);
    return allowed;
}

INLINE struct cache_list *cache_class_list(struct cpu_cache *cache, size_t size_class)
{
    struct cache_list *list = &cache->list[size_class];
    if (unlikely(!list->units))
        list->units =
            (uint16_t)(size_class <= SMALL_CLASS_MAX ? size_class
                                                     : large_class_size(size_class) / GRAIN);
    return list;
}

/* After a block of the class has come from the back end. Only slots come in batches. */
INLINE void cache_refill(struct cache_totals *totals, struct core *core, struct cpu_cache *cache,
                         size_t size_class)
{
    struct cache_list *list = &cache->list[size_class];
    cache_deepen(totals, core, cache, cache_class_list(cache, size_class));
    size_t wanted = (size_t)list->depth >> (++cache->refills <= BATCHES_OF_A_TREND);
    if (!list->first)
        list->room = (int16_t)((size_t)list->room - backend_take_slots(&core->backend, size_class,
                                                                       &list->first, wanted));
    list->turned_away = backend_has_slots_to_spare(&core->backend, size_class);
    cache->spills = 0;
}

/* For a request that a shared list would have served, had it kept what it turned away. */
OUTLINE void cache_favour(struct cache_totals *totals, struct core *core, struct cpu_cache *cache,
                          struct cache_list *list)
{
    if (list->units != list->turned_away && list->depth) {
        cache_narrow(totals, core, cache, list);
    } else {
        list->units = list->turned_away;
        cache_deepen(totals, core, cache, list);
    }
    list->turned_away = 0;
}

/* For a class's list without room. */
INLINE void cache_make_room(struct cache_totals *totals, struct core *core, struct cpu_cache *cache,
                            size_t size_class)
{
    struct cache_list *list = cache_class_list(cache, size_class);
    effort_t effort = EFFORT_OF_A_SPILL;
    cache->refills = 0;
    if (list->depth < CACHE_DEPTH_MAX) {
        if (cache_deepen(totals, core, cache, list))
            return;
        effort /= 2;
    }
    cache_spill(core, list, ++cache->spills > BATCHES_OF_A_TREND ? 0 : (size_t)list->depth / 2,
                &effort);
}

/* Leaves the place as it is if there is little room. */
OUTLINE void cache_create(struct cache_totals *totals, struct core *core, struct cache_place *place)
{
    struct backend *backend = &core->backend;
    if (!heap_can_grow(backend) && backend_free_bytes(backend) < 8 * CACHE_SIZE)
        return;
    struct cpu_cache *cache = hybrid_reserve(backend, round_up(CACHE_SIZE, CACHE_LINE), CACHE_LINE);
    if (!cache)
        return;
    core_note_low_water(core);
    *cache = (struct cpu_cache){.small_limit = SMALL_MAX + 1, .refusals = totals->refusals};
    for (size_t index = 0; index < CACHE_LISTS; index++) /* quicker than a kernel's memset */
        *(struct idle_block *)(void *)&cache->list[index] = (struct idle_block){0};
    backend_view_refresh(backend, &cache->view);
    place->cache = cache;
    totals->count++;
}

/* Gives back the cache's blocks, and then the cache itself, as far as the effort goes. */
OUTLINE COLD void cache_drain(struct cache_totals *totals, struct core *core,
                              struct cache_place *place, effort_t *effort)
{
    struct cpu_cache *cache = place->cache;
    if (cache == NO_CACHE)
        return;
    *effort -= (effort_t)CACHE_LISTS * 6;
    for (struct cache_list *list = cache->list; list < cache->list + CACHE_LISTS; list++)
        for (; list->first; *effort -= 2 * EFFORT_OF_A_SPAN) {
            if (*effort <= 0)
                return;
            cache_spill(core, list, 0, effort);
        }
    totals->bytes -= cache->bytes;
    totals->count--;
    place->cache = NO_CACHE;
    backend_view_close(&core->backend, &cache->view);
    hybrid_unreserve(&core->backend, cache);
}

#endif
#endif
