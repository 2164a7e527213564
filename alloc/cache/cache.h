/* One CPU's cache: a list of free blocks for each size class, used without the heap's lock.
 *
 * With an inline port, interrupts off is all that it takes to have this CPU's cache alone, and no
 * other CPU ever touches it. With the linked port a cache has a gate, which is tried and never
 * waited for: whoever finds it shut goes to the heap's lock instead. */
#ifndef KHEAP_CACHE_H
#define KHEAP_CACHE_H

#include "../core/core.h"

#define HEAP_CACHES (MANY_CPUS && CORE_HAS_SHORTCUTS)

#if HEAP_CACHES

/* Lists by class come first. Longer tagged blocks share the rest, each with one length at a time.
 */
#define CACHE_LISTS (CLASS_COUNT + SHARED_LISTS)

struct cache_list {
    struct idle_block *first;
    _Alignas(8) int16_t room; /* blocks that it can still take */
    int16_t depth;            /* and with those that it has */
    uint16_t units;           /* of its blocks */
    uint16_t turned_away;     /* shared: the units of the last block that it had no room for; of a
                                 class:     1 if it wants slots only, which are quicker to free */
};

/* A block of the heap, made when its CPU first needs it. */
struct cpu_cache {
    size_t small_limit; /* sizes below it have a list */
    struct backend_view view;

    /* For the slow path. */
    size_t bytes;           /* that the lists have depth for */
    size_t turn;            /* the next list to give up depth */
    size_t spills, refills; /* in a row */
    size_t refusals;
    struct cache_list list[];
};

/* Stands in while a CPU has none. It takes no size and knows no block, so it is never written. */
static const struct cpu_cache no_cpu_cache;
#define NO_CACHE ((struct cpu_cache *)(uintptr_t)&no_cpu_cache)

/* `cache` changes only with the heap's lock, during a visit. */
struct cache_place {
#if !PORT_IS_INLINE
    _Alignas(CACHE_LINE) shared_t gate;
#endif
    struct cpu_cache *cache;
};

/* The fast path does not test the CPU's number but cuts it to a power of two, and the slow path
 * traps. Where gates make sharing a cache harmless that may be the count itself. Otherwise it is
 * more, so that a number just too high finds no cache. */
#define CACHE_PLACES ((size_t)1 << (32 - __builtin_clz((CPU_COUNT - !PORT_IS_INLINE) | 1)))

struct cpu_caches {
    struct cache_place cpu[CACHE_PLACES];
};

/* Sole use of a cache, from cache_enter to cache_leave. */
struct cache_visit {
    struct cpu_cache *cache;
    uintptr_t token; /* to leave with: the interrupt state, or the place whose gate is shut */
};

/* Acquire pairs with the release of the visitor before. */
INLINE bool cache_try_gate(struct cache_place *place)
{
#if PORT_IS_INLINE
    (void)place;
    return true;
#else
    return likely(!atomics_swap(&place->gate, 1, acquire));
#endif
}

INLINE void cache_open_gate(struct cache_place *place)
{
    (void)place;
#if !PORT_IS_INLINE
    shared_store(&place->gate, 0, release);
#endif
}

INLINE bool cache_enter(struct cpu_caches *caches, struct cache_visit *visit)
{
    if (PORT_IS_INLINE)
        visit->token = irq_save();
    struct cache_place *place = &caches->cpu[kheap_port_cpu() % CACHE_PLACES];
    if (!cache_try_gate(place))
        return false;
    if (!PORT_IS_INLINE)
        visit->token = (uintptr_t)place;
    visit->cache = place->cache;
    return true;
}

INLINE void cache_leave(struct cache_visit visit)
{
    if (PORT_IS_INLINE)
        irq_restore(visit.token);
    else
        cache_open_gate((struct cache_place *)visit.token);
}

/* The class that serves a request from a cache, or 0, whose list is always empty. */
INLINE size_t cache_class_for(size_t size, size_t align)
{
    if (align <= GRAIN)
        return size <= SMALL_MAX ? small_class_for(size) : 0;
    size = aligned_class_size(size, align);
    if (likely(size < SMALL_MAX))
        return size / GRAIN;
    return size <= QUICK_SIZE_MAX ? large_class_of(size) : 0;
}

INLINE struct cache_list *cache_list_at(struct cpu_cache *cache, size_t index)
{
    char *row = (char *)cache + index * sizeof(struct cache_list);
    OPAQUE(row); /* so that GCC leaves the constant to the loads and stores */
    return (struct cache_list *)(void *)(row + offsetof(struct cpu_cache, list));
}

INLINE struct cache_list *cache_shared_list(struct cpu_cache *cache, size_t units)
{
    return cache_list_at(cache, CLASS_COUNT + shared_list_for(units));
}

/* The list for a block of so many usable bytes, or 0. */
INLINE size_t cache_index_of(size_t usable)
{
    if (usable <= SMALL_MAX + TAG_SIZE)
        return usable / GRAIN;
    if (usable > QUICK_SIZE_MAX + TAG_SIZE)
        return 0;
    return usable % GRAIN ? CLASS_COUNT + shared_list_for(usable / GRAIN + 1)
                          : large_class_of(usable);
}

/* A class's list may hold tagged blocks too, which are a little longer and aligned only by chance.
 * So the size is looked up, where a trailer needs it. */
INLINE bool cache_pop(struct cpu_cache *cache, struct cache_list *list, size_t align, void **block,
                      size_t *usable)
{
    struct idle_block *first = list->first;
    if (unlikely(!first || (uintptr_t)first & (align - 1)))
        return false;
    if (usable && !(*usable = backend_view_size(&cache->view, first)))
        return false;
    list->first = first->next;
    list->room++;
    *block = idle_unmark(first);
    return true;
}

INLINE bool cache_take(struct cache_visit visit, size_t size, size_t align, void **block,
                       size_t *usable)
{
    struct cpu_cache *cache = visit.cache;
    if (align <= GRAIN && likely(size < cache->small_limit))
        return cache_pop(cache, cache_list_at(cache, round_up(size, GRAIN) / GRAIN), 1, block,
                         usable);
    if (unlikely(!cache->small_limit))
        return false;
    if (align > GRAIN)
        return cache_pop(cache, cache_list_at(cache, cache_class_for(size, align)), align, block,
                         usable);
    struct cache_list *list = cache_shared_list(cache, units_for(size));
    return size <= QUICK_SIZE_MAX && list->units == units_for(size) &&
           cache_pop(cache, list, 1, block, usable);
}

#define cache_hint(visit, block, far) backend_view_hint(&(visit).cache->view, block, far)
#define cache_find(visit, block, hint, found)                                                      \
    backend_view_find(&(visit).cache->view, block, hint, found)

/* Whether the cache can take a block that it has found. If so its `home` becomes the list. */
INLINE bool cache_has_room(struct cache_visit visit, struct found_block *found)
{
    size_t index, units = found->usable / GRAIN + 1;
    if (found->how == FOUND_SLOT) {
        index = ((const struct span *)found->home)->size_class;
    } else if (found->how == FOUND_TAGGED && likely(units <= SMALL_CLASS_MAX + 1)) {
        index = units - 1;
        if (visit.cache->list[index].turned_away)
            return false;
    } else if (found->usable > QUICK_SIZE_MAX + TAG_SIZE) {
        return false;
    } else if (found->how == FOUND_RUN) {
        index = large_class_of(found->usable);
    } else {
        struct cache_list *list = found->home = cache_shared_list(visit.cache, units);
        if (list->units == units && list->room)
            return true;
        list->turned_away = (uint16_t)units;
        return false;
    }
    struct cache_list *list = found->home = cache_list_at(visit.cache, index);
    return list->room;
}

INLINE void cache_push(struct cache_list *list, struct idle_block *block, uint64_t mark)
{
    list->room--;
    *block = (struct idle_block){list->first, mark};
    list->first = block;
}

#define cache_give(visit, block, found) cache_push((found).home, block, (found).mark)

#endif
#endif
