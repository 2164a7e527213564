/* The fast path: taking a block from this CPU's cache, and putting one into it, without the heap's
 * lock. The caller is between cache_enter and cache_leave. Whatever these functions cannot do at
 * once they leave to the slow path, which begins in miss.h. */
#ifndef KHEAP_CACHE_H
#define KHEAP_CACHE_H

#include "cpus.h"

INLINE bool cache_take_exact(struct cache_use use, size_t usable, size_t align,
                             struct cache_answer *answer)
{
    struct cache_list *list = cache_exact_list(cache_of(use), usable);
    answer->usable = usable;
    if (list->size == usable && cache_pop(use.backend, cache_view(use), list, align, answer))
        return true;
    if (list->rejected_size != usable)
        answer->usable = 0;
    return false;
}

/* Tries for a slot, and then for a block of the exact size that the back end would give. Any `size`
 * is safe, however large. */
ALWAYS_INLINE bool cache_take(struct cache_use use, size_t size, size_t align,
                              struct cache_answer *answer)
{
    bool needs_rounding = align > GRAIN && unlikely(size & (align - 1));
    if (cache_take_slot(use, needs_rounding ? backend_untagged_size(size, align) : size, answer))
        return true;
    answer->usable = 0;
    if (unlikely(size >= cache_of(use)->exact_limit) || answer->met_damage)
        return false;
    size_t untagged = align > GRAIN ? backend_untagged_size(size, align) : 0;
    if (untagged >= SMALL_LIMIT)
        return untagged <= CACHED_SIZE_MAX && cache_take_exact(use, untagged, align, answer);
    return cache_take_exact(use, backend_tagged_size(size), align, answer);
}

/* Identifies a live block, given any address. False means only that the cache cannot tell. */
INLINE bool cache_find(struct cache_use use, void *block, struct found_block *found)
{
    return backend_find(cache_view(use), block, found);
}

/* The exact list that has room for a block of this size, or NULL. A list remembers the size that it
 * rejects, so that it can grow if that size is asked for next. */
INLINE struct cache_list *cache_exact_room(struct cpu_cache *cache, size_t usable)
{
    if (usable >= cache->exact_limit)
        return NULL;
    struct cache_list *list = cache_exact_list(cache, usable);
    if (list->size == usable && list->room)
        return list;
    list->rejected_size = (uint16_t)usable;
    return NULL;
}

/* Whether cache_give may be called for a block that cache_find has identified. This leaves the
 * block's destination, a list or a span, in found->home. */
INLINE bool cache_has_room(struct cache_use use, const void *block, struct found_block *found)
{
    if (found->is_slot)
        return cache_has_slot_room(use, block, found);
    struct cache_list *list = cache_exact_room(cache_of(use), found->usable);
    found->home = list;
    return list && !leads_list(list->first, block);
}

/* Frees the block. Returns true if it went to a span that now needs attention, for instance because
 * it is empty. The caller must then call cache_settle with found->home. */
INLINE bool cache_give(void *block, struct found_block *found)
{
    if (cache_bypasses_lists(found))
        return backend_give_slot(block, found);
    cache_push(found->home, block, found->key, (mark_t)found->mark);
    return false;
}

#define cache_settle(use, home) backend_settle((use).backend, home)

/* Rebuilds as much of a cache_use as settling and leaving need, from its token. So a rare path can
 * be a separate function without the fast path keeping the whole structure. */
#define cache_resume(core, entered)                                                                \
    ((struct cache_use){.backend = &(core)->backend, .token = (entered)})

#endif
