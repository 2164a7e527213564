/* The caches of a heap with many CPUs; interface.h says what each function is for.
 *
 * Here a cache is what keeps a CPU away from the heap's lock, so slots are cached too, and they
 * move to and from their spans in batches. How a CPU gets sole use of its cache depends on the
 * port:
 *
 *   inline   It turns interrupts off. No other CPU ever touches the cache.
 *   linked   It tries the cache's lock, and never waits: if the lock is taken, the call goes to the
 *            heap's lock instead. That costs an atomic, but any CPU can empty any cache. */
#ifndef KHEAP_CACHE_MANY_CPUS_H
#define KHEAP_CACHE_MANY_CPUS_H

#include "interface.h"

#define CACHE_SHARE 8             /* a cache may hold 1/8: see cache_usual_allowance */
#define FRAGMENTED_CACHE_SHARE 64 /* or 1/64 of a fragmented heap that cannot grow */

/* Emptying a full cache takes many steps. A step has fewer work units than with one CPU, as each
 * unit may be a batch of slots. */
#define DRAIN_COST_MAX (2 * CACHE_LISTS * LIST_CAPACITY_MAX)
#define BUDGET_PER_STEP ((budget_t)26)

INLINE struct cache_handle *cache_own_handle(struct caches *caches)
{
    unsigned cpu = kheap_port_cpu();
#ifdef __riscv
    /* RISC-V spends instructions on widening an unsigned int, and none on a signed one. */
    int offset = (int)(cpu * sizeof *caches->cpu);
    ptrdiff_t excess = (int)(cpu / CACHE_HANDLES);
    OPAQUE(excess);
    if (unlikely(excess))
        __builtin_trap();
    return (struct cache_handle *)(void *)((char *)caches->cpu + offset);
#else
    if (unlikely(cpu >= CACHE_HANDLES))
        __builtin_trap();
    return &caches->cpu[cpu];
#endif
}

#if CACHES_HAVE_LOCKS

/* The acquire pairs with the release of the cache's previous user. */
INLINE bool cache_try_lock(struct cache_handle *handle)
{
    return likely(!atomics_swap(&handle->lock, 1, acquire));
}

INLINE void cache_unlock(struct cache_handle *handle)
{
    shared_store(&handle->lock, 0, release);
}

ALWAYS_INLINE bool cache_enter(struct caches *caches, struct core *core, struct cache_use *use)
{
    struct cache_handle *handle = cache_own_handle(caches);
    if (!cache_try_lock(handle))
        return false;
    *use = (struct cache_use){handle, handle->cache, &core->backend, (uintptr_t)handle};
    return true;
}

INLINE void cache_leave(struct cache_use use)
{
    cache_unlock((struct cache_handle *)use.token);
}

/* The call that finds no room drains every cache itself, except those that are busy. */
INLINE bool caches_are_wanted(struct caches *caches)
{
    (void)caches;
    return false;
}

#else

INLINE bool cache_try_lock(struct cache_handle *handle)
{
    (void)handle;
    return true;
}

INLINE void cache_unlock(struct cache_handle *handle)
{
    (void)handle;
}

ALWAYS_INLINE bool cache_enter(struct caches *caches, struct core *core, struct cache_use *use)
{
    uintptr_t irq_state = irq_save();
    struct cache_handle *handle = cache_own_handle(caches);
    *use = (struct cache_use){handle, handle->cache, &core->backend, irq_state};
    return true;
}

INLINE void cache_leave(struct cache_use use)
{
    irq_restore(use.token);
}

INLINE bool caches_are_wanted(struct caches *caches)
{
    if (likely(!caches->drain_requests))
        return false;
    struct cpu_cache *cache = caches->cpu[this_cpu()].cache;
    return cache != NO_CACHE && cache->drain_requests != caches->drain_requests;
}

#endif

INLINE struct cpu_cache *cache_of(struct cache_use use)
{
    return use.own;
}

INLINE const struct backend_view *cache_view(struct cache_use use)
{
    return &cache_of(use)->view;
}

INLINE bool cache_take_slot(struct cache_use use, size_t size, struct cache_answer *answer)
{
    answer->usable = round_up(size, GRAIN);
    return likely(size < cache_of(use)->small_limit) &&
           cache_pop(use.backend, cache_view(use), cache_slot_list(cache_of(use), answer->usable),
                     1, answer);
}

/* A slot that is too large for a slot list has a small_size of 0, and list 0 never has room. */
INLINE bool cache_has_slot_room(struct cache_use use, const void *slot, struct found_block *found)
{
    struct cache_list *list = cache_slot_list(cache_of(use), found->small_size);
    found->home = list;
    return likely(list->room) && !leads_list(list->first, slot);
}

INLINE bool cache_bypasses_lists(const struct found_block *found)
{
    (void)found;
    return false;
}

INLINE struct cache_list *cache_list_for(struct cpu_cache *cache, size_t usable)
{
    return is_small_slot(usable) ? cache_slot_list(cache, usable) : cache_exact_list(cache, usable);
}

INLINE bool cache_batches_slots(size_t size)
{
    return size < SMALL_LIMIT;
}

/* This is inlined even at -Os, so that a call without an alignment links no code for buffers. */
ALWAYS_INLINE bool cache_batches_buffers(size_t size, size_t align)
{
    return size == align && is_buffer_size(size);
}

/* Most blocks that are asked about have a tag, which the first test rules out. */
INLINE bool cache_batches_block(size_t usable)
{
    return usable % GRAIN == 0 && (usable < SMALL_LIMIT || is_buffer_size(usable));
}

INLINE void cache_on_create(struct caches *caches, struct cpu_cache *cache)
{
    cache->small_limit = SMALL_LIMIT - GRAIN + 1;
    cache->drain_requests = caches->drain_requests;
}

INLINE void cache_on_reach(struct core *core, struct cpu_cache *cache)
{
    backend_update_view(&core->backend, &cache->view);
}

INLINE void cache_on_destroy(struct core *core, struct cpu_cache *cache)
{
    backend_close_view(&core->backend, &cache->view);
}

/* If the fast path could not identify a block, this CPU may have no cache, or a stale view. */
INLINE bool caches_need_refresh(struct caches *caches, bool was_found)
{
    (void)caches;
    return !was_found;
}

/* Even a large cache is worth keeping, as it spares the lock, unless the heap is fragmented. And a
 * small heap must be allowed to grow until it has room for caches. */
HELPER bool caches_should_drain_first(struct caches *caches, struct core *core)
{
    (void)caches;
    return heap_bytes(&core->backend) >= ALL_CACHES_SHARE * CACHE_BYTES_IF_GROWING &&
           backend_is_fragmented(&core->backend);
}

/* Cached blocks keep their neighbours from merging, so a fragmented heap caches few. But where the
 * heap can grow, that is better than to have the CPUs wait for its lock. */
HELPER size_t cache_allowance(struct backend *backend)
{
    if (!heap_can_grow(backend) && backend_is_fragmented(backend))
        return min_size(heap_bytes(backend) / FRAGMENTED_CACHE_SHARE, CACHE_BYTES_MAX);
    return cache_usual_allowance(backend, CACHE_SHARE);
}

/* DRAIN_COST_MAX is the cost with every list full, so there is nothing to count. */
INLINE bool cache_can_afford(const struct cpu_cache *cache, const struct cache_list *list,
                             size_t more)
{
    (void)cache, (void)list, (void)more;
    return true;
}

INLINE void cache_count_cost(struct cpu_cache *cache, const struct cache_list *list, size_t more)
{
    (void)cache, (void)list, (void)more;
}

#endif
