/* Finding out whether an address is a block that the program holds, and its size. The back end's
 * word is not enough: it also takes for live the blocks that are in a cache or in the guard's
 * quarantine, and the records of page blocks. */
#ifndef KHEAP_IDENTIFY_H
#define KHEAP_IDENTIFY_H

#include "../guard/guard.h"

/* Whether a block that the back end takes for live is in a cache. The caller holds the lock. */
INLINE bool is_cached(kheap_t *heap, const void *block, size_t usable)
{
    return caches_may_hold(&heap->caches, &heap->core, block, usable) &&
           !core_page_block(&heap->core, block); /* a page block may hold anybody's old mark */
}

/* Whether the program holds a block that a walk has found live. The caller holds the lock. */
HELPER bool is_in_use(kheap_t *heap, char *block, size_t usable)
{
    return !core_is_record(&heap->core, block, usable) && !is_cached(heap, block, usable) &&
           !guard_judge(heap, block, usable).freed;
}

/* The usable size of a live, undamaged block, or 0 for any other address. The caller holds the
 * lock. */
INLINE size_t measure_locked(kheap_t *heap, void *block)
{
    size_t usable = core_measure(&heap->core, block);
    bool is_valid =
        usable && !guard_rejects(heap, block, usable) && !is_cached(heap, block, usable);
    return is_valid ? usable : 0;
}

/* As measure_locked, for a block that this CPU's cache could not identify. It first tries the back
 * end's own page map, which is quicker than the tree of regions. */
OUTLINE size_t measure_uncached(kheap_t *heap, void *block)
{
    size_t usable = UNMARKED_MEANS_UNCACHED ? core_known_size(&heap->core, block) : 0;
    return usable ? usable : measure_locked(heap, block);
}

/* As measure_locked, for a caller that does not hold the lock. It takes that only if the cache
 * cannot identify the block. */
static size_t measure_block(kheap_t *heap, void *block)
{
    struct cache_use use UNCLEARED;
    struct found_block found UNCLEARED;
    if (heap_enter_cache(heap, &use)) {
        bool known = cache_find(use, block, &found);
        cache_leave(use);
        if (known)
            return found.usable;
    }
    heap_lock(heap);
    size_t usable = CORE_IS_FAST ? measure_uncached(heap, block) : measure_locked(heap, block);
    heap_unlock(heap);
    return usable;
}

#endif
