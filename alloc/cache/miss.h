/* What follows when the fast path has missed: an allocation found its list empty, or a free found
 * its list full. These functions serve the call, and ready the cache so that the next such call is
 * fast. The caller holds the heap's lock. */
#ifndef KHEAP_CACHE_MISS_H
#define KHEAP_CACHE_MISS_H

#include "batches.h"
#include "life.h"

/* Tries to give this CPU a cache that is up to date. If it has one, this refills the slot list for
 * `slot_size`, or else grows the exact list for `rejected_size`. Either may be 0 for none. */
OUTLINE void caches_stock(struct caches *caches, struct core *core, size_t slot_size,
                          size_t rejected_size)
{
    struct cache_handle *handle = caches_reach_own(caches, core);
    if (!handle)
        return;
    if (SLOT_LISTS && slot_size)
        cache_refill_slots(caches, core, handle->cache, slot_size);
    else if (rejected_size)
        cache_admit(caches, core, handle->cache, rejected_size);
    cache_unlock(handle);
}

OUTLINE void *caches_take_buffers(struct caches *caches, struct core *core, size_t size)
{
    struct cache_handle *handle = caches_reach_own(caches, core);
    if (!handle)
        return NULL;
    void *block = cache_take_buffers(core, handle->cache, size);
    cache_unlock(handle);
    return block;
}

/* Allocates from the back end after a miss. `rejected_size` is from the cache's answer. If the
 * caller `may_grow` the heap, a back end that is nearly full may refuse, to make it do so. */
ALWAYS_INLINE void *caches_alloc(struct caches *caches, struct core *core, size_t size,
                                 size_t align, size_t rejected_size, bool may_grow)
{
    struct backend *backend = &core->backend;
    if (unlikely(rejected_size))
        caches_stock(caches, core, 0, rejected_size);
    if (cache_batches_buffers(size, align)) {
        void *block = caches_take_buffers(caches, core, size);
        if (block)
            return block;
    }
    if (!cache_batches_slots(size))
        return backend_alloc_or_grow(backend, size, align, may_grow);

    /* The back end decides whether this size gets a span. If it has one, a batch follows. */
    void *block = backend_alloc_or_grow(backend, size, align, may_grow);
    size_t slot_size = align > GRAIN ? backend_untagged_size(size, align) : round_up(size, GRAIN);
    if (block && backend_has_slots(backend, slot_size))
        caches_stock(caches, core, slot_size, 0);
    return block;
}

/* Puts a slot or a buffer on its list, after making room there. Returns false if it cannot. */
OUTLINE bool caches_keep_batched(struct caches *caches, struct core *core, void *block,
                                 size_t usable)
{
    struct cache_handle *handle = caches_reach_own(caches, core);
    if (!handle) {
        /* A CPU that only frees never makes a housekeeping_step, so it drains its cache here. */
        if (caches_are_wanted(caches))
            cache_drain(caches, core, &caches->cpu[this_cpu()], &(budget_t){1});
        return false;
    }
    bool has_room = cache_make_room(caches, core, handle->cache, usable);
    if (has_room)
        cache_push(cache_list_for(handle->cache, usable), block, caches_key(core),
                   idle_mark(caches_key(core), block));
    cache_unlock(handle);
    return has_room;
}

/* Offers the cache a valid block that the fast path did not free. `was_found` says that the fast
 * path had identified it. Returns false if the caller should give the block to the back end. */
INLINE bool caches_keep(struct caches *caches, struct core *core, void *block, size_t usable,
                        bool was_found)
{
    if (cache_batches_block(usable))
        return caches_keep_batched(caches, core, block, usable);
    if (unlikely(caches_need_refresh(caches, was_found)) && usable <= CACHED_SIZE_MAX)
        caches_stock(caches, core, 0, 0);
    return false;
}

#endif
