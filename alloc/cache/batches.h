/* Moving blocks between a cache and the back end in batches, so that many calls share one hold of
 * the heap's lock. That is done for small slots, and for buffers of 1, 2 and 4 KiB that are aligned
 * to their size.
 *
 * A list that runs empty or full first tries to double its capacity. A refill then aims at three
 * quarters of the list, and a spill at one quarter, which leaves slack for a load that changes
 * direction. Either may fall short: a refill uses one span, and a spill has a budget.
 *
 * The caller holds the heap's lock, and has sole use of the cache. */
#ifndef KHEAP_CACHE_BATCHES_H
#define KHEAP_CACHE_BATCHES_H

#include "capacity.h"

#define SLOT_LIST_FIRST_CAPACITY 4
#define BUDGET_PER_SPILL 6

/* Doubles a slot list that has run empty or full. Returns false if the limits forbid that. */
INLINE bool cache_double_slots(struct caches *caches, struct core *core, struct cpu_cache *cache,
                               size_t slot_size)
{
    struct cache_list *list = cache_slot_list(cache, slot_size);
    list->size = (uint16_t)slot_size;
    return list->capacity < LIST_CAPACITY_MAX &&
           cache_grow_list(caches, core, cache, list,
                           max_size((size_t)list->capacity, SLOT_LIST_FIRST_CAPACITY));
}

HELPER void cache_refill_slots(struct caches *caches, struct core *core, struct cpu_cache *cache,
                               size_t slot_size)
{
    struct cache_list *list = cache_slot_list(cache, slot_size);
    cache_double_slots(caches, core, cache, slot_size);
    if (!list->first)
        list->room = (int16_t)((size_t)list->room -
                               backend_take_slots(&core->backend, slot_size, &list->first,
                                                  (size_t)list->capacity * 3 / 4));
}

/* The list for buffers of this size. It is an exact list, so the result is NULL until cache_admit
 * has given it some capacity for them. */
INLINE struct cache_list *cache_buffer_list(struct cpu_cache *cache, size_t size)
{
    struct cache_list *list = cache_exact_list(cache, size);
    return list->size == size && list->capacity ? list : NULL;
}

/* Doubles a full list of buffers, up to its limit. Returns false if it could not grow. */
INLINE bool cache_double_buffers(struct caches *caches, struct core *core, struct cpu_cache *cache,
                                 struct cache_list *list)
{
    size_t capacity = (size_t)list->capacity;
    size_t more = min_size(capacity, LIST_BYTES_MAX / list->size - capacity);
    return more && cache_grow_list(caches, core, cache, list, more);
}

/* Refills an empty list of buffers, and returns one of them; or NULL. */
HELPER void *cache_take_buffers(struct core *core, struct cpu_cache *cache, size_t size)
{
    struct cache_list *list = cache_buffer_list(cache, size);
    if (!list || list->first)
        return NULL;
    size_t most = (size_t)list->capacity * 3 / 4 + 1;
    size_t count = backend_take_buffers(&core->backend, size, &list->first, most);
    if (!count)
        return NULL;
    struct idle_block *first = list->first;
    list->first = first->next;
    list->room = (int16_t)((size_t)list->room - (count - 1));
    return idle_unmark(first);
}

/* Makes room for a freed slot or buffer: a full list grows if it may, and is spilled otherwise.
 * Returns whether the list has room now. */
HELPER bool cache_make_room(struct caches *caches, struct core *core, struct cpu_cache *cache,
                            size_t usable)
{
    bool is_slot = usable < SMALL_LIMIT;
    struct cache_list *list =
        is_slot ? cache_slot_list(cache, usable) : cache_buffer_list(cache, usable);
    if (!list)
        return false;
    if (list->room)
        return true;
    bool has_grown = is_slot ? cache_double_slots(caches, core, cache, usable)
                             : cache_double_buffers(caches, core, cache, list);
    if (!has_grown)
        cache_spill(core, list, (size_t)list->capacity / 4, &(budget_t){BUDGET_PER_SPILL});
    return list->room;
}

#endif
