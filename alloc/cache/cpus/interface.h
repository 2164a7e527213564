/* All that the cache does differently for one CPU and for many. The rest of cache/ is written
 * against the functions below, which one.h and many.h each define in their own way. */
#ifndef KHEAP_CACHE_CPUS_INTERFACE_H
#define KHEAP_CACHE_CPUS_INTERFACE_H

#include "../lists.h"

/* ---- Getting sole use of a cache ---- */

/* Begins a use of this CPU's cache. Returns false, with nothing to leave, if the cache is busy. It
 * is inlined even at -Os, where `use` would otherwise live in memory and be copied by memcpy. */
ALWAYS_INLINE bool cache_enter(struct caches *caches, struct core *core, struct cache_use *use);
INLINE void cache_leave(struct cache_use use);

INLINE struct cpu_cache *cache_of(struct cache_use use);

/* What the user of a cache identifies blocks with. */
INLINE const struct backend_view *cache_view(struct cache_use use);

/* A cache's own lock, for whoever holds the heap's. Where caches have no locks, trying succeeds. */
INLINE bool cache_try_lock(struct cache_handle *handle);
INLINE void cache_unlock(struct cache_handle *handle);

/* ---- Slots, on the fast path ---- */

/* Takes a slot for a request of any size, or returns false. A slot is aligned as its size is. */
INLINE bool cache_take_slot(struct cache_use use, size_t size, struct cache_answer *answer);

/* Whether the fast path can free this slot. If it goes on a list, found->home becomes that list. */
INLINE bool cache_has_slot_room(struct cache_use use, const void *slot, struct found_block *found);

/* Whether a block goes straight back to its span, and not on a list. */
INLINE bool cache_bypasses_lists(const struct found_block *found);

/* The list on which a cached block of this size would be. */
INLINE struct cache_list *cache_list_for(struct cpu_cache *cache, size_t usable);

/* ---- Batches ---- */

/* Whether a request is served from a batch of slots, or from a batch of buffers. */
INLINE bool cache_batches_slots(size_t size);
ALWAYS_INLINE bool cache_batches_buffers(size_t size, size_t align);

/* Whether a freed block is of either kind. */
INLINE bool cache_batches_block(size_t usable);

/* ---- A cache's life. The caller holds the heap's lock. ---- */

/* These are called once a new cache has been cleared, before each use of it under the heap's lock,
 * and before it is freed. */
INLINE void cache_on_create(struct caches *caches, struct cpu_cache *cache);
INLINE void cache_on_reach(struct core *core, struct cpu_cache *cache);
INLINE void cache_on_destroy(struct core *core, struct cpu_cache *cache);

/* Whether a free that has come to the lock should make this CPU's cache, or bring it up to date.
 * `was_found` says that the fast path had identified the block. */
INLINE bool caches_need_refresh(struct caches *caches, bool was_found);

/* Whether this CPU should drain its cache, because caches_request_drain has been called since the
 * cache was made. */
INLINE bool caches_are_wanted(struct caches *caches);

/* Whether this CPU's cache should be emptied before the heap grows. */
HELPER bool caches_should_drain_first(struct caches *caches, struct core *core);

/* ---- Limits on a cache's size. The caller holds the heap's lock. ---- */

/* The capacity, in bytes, that one cache may have now. */
HELPER size_t cache_allowance(struct backend *backend);

/* Emptying a cache must take at most DRAIN_COST_MAX work units. These say whether that would hold
 * with `more` capacity in a list, and keep count when a capacity changes. */
INLINE bool cache_can_afford(const struct cpu_cache *cache, const struct cache_list *list,
                             size_t more);
INLINE void cache_count_cost(struct cpu_cache *cache, const struct cache_list *list, size_t more);

/* The usual allowance is a fraction of the free memory. In a heap that can grow, free memory says
 * little, so it is that fraction of the whole heap. */
INLINE size_t cache_usual_allowance(struct backend *backend, size_t share)
{
    size_t bytes = heap_can_grow(backend)
                       ? max_size(heap_bytes(backend) / share, CACHE_BYTES_IF_GROWING)
                       : backend_free_bytes(backend) / share;
    return min_size(bytes, CACHE_BYTES_MAX);
}

#endif
