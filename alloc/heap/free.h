/* Freeing a block. `deallocate`, at the end, is the body of kheap_free. If this CPU's cache can
 * identify the block and has room for it, the call ends there. Otherwise free_slowly takes the
 * lock, finds out what the address is, and frees the block or reports a fault. */
#ifndef KHEAP_FREE_H
#define KHEAP_FREE_H

#include "../observe/observe.h"
#include "../guard/scrub.h"
#include "../supply/give_back.h"
#include "../survey/misuse.h"

#if FOR_SPEED && defined(__riscv) && !defined(__clang__)
#define READS_RETURN_REGISTER true
#else
#define READS_RETURN_REGISTER false
#endif

/* The same address as CALLER, but valid only until the function makes a call, and only in one that
 * is never inlined. On RISC-V, CALLER makes GCC build a stack frame, which would be a fifth of the
 * cost of a free. */
ALWAYS_INLINE void *caller_on_entry(void)
{
#if READS_RETURN_REGISTER
    void *caller;
    __asm__ volatile("mv %0, ra" : "=r"(caller));
    return caller;
#else
    return CALLER;
#endif
}

/* Reports a free of something that is no live block. */
OUTLINE COLD void refuse_free(kheap_t *heap, void *block, void *caller)
{
    observe_stray_free(heap, block);
    report_misuse(heap, block, caller);
}

/* Frees a live block: as a page block if it is one, or else into the cache, or else into the back
 * end. A block that `is_known` to be the back end's is no page block. */
ALWAYS_INLINE void free_identified(kheap_t *heap, void *block, size_t usable, bool is_known)
{
    if (!is_known && core_free_page_block(&heap->core, block, usable))
        return;
    if (!caches_keep(&heap->caches, &heap->core, block, usable, is_known))
        backend_free_sized(&heap->core.backend, block, usable);
}

/* Frees a block under the lock. `known` is its usable size if it has been identified as a live
 * block of the back end, and otherwise 0. `tells_observers` is false for the old block of a
 * realloc, which they have heard of already. */
OUTLINE void free_slowly(kheap_t *heap, void *block, void *caller, size_t known,
                         bool tells_observers)
{
    if (!known && !block)
        return;
    heap_lock(heap);
    if (known && caches_see_first(&heap->caches, block, known))
        known = 0; /* this looks like a second free, so make sure */
    struct page_block *pages = known ? NULL : core_likely_page_block(&heap->core, block);
    size_t usable;
    if (!CORE_IS_FAST)
        usable = measure_locked(heap, block);
    else if (likely(known))
        usable = known;
    else
        usable = pages ? page_block_size(pages) : measure_uncached(heap, block);
    if (unlikely(!usable)) {
        heap_unlock(heap);
        refuse_free(heap, block, caller);
        return;
    }
    if (tells_observers)
        observe_free(heap, block, trailer_read(block, usable));
    if (KHEAP_GUARD) {
        guard_hold_and_unlock(heap, block, usable, caller);
        give_back_some(heap);
        return;
    }
    if (pages)
        core_idle_page_block(&heap->core, pages);
    else
        free_identified(heap, block, usable, known);
    unlock_after_free(heap);
}

/* Ends a free whose span needs attention, in a heap with `keep_free`. With one CPU that happens on
 * the fast path, and if the span closes it may leave memory that should go back. */
OUTLINE COLD void settle_and_give_back(kheap_t *heap, void *home, uintptr_t token)
{
    struct cache_use use = cache_resume(&heap->core, token);
    cache_settle(use, home);
    cache_leave(use);
    give_back_some(heap);
    (void)home, (void)use;
}

/* Frees an identified block if the cache has room for it, and returns whether it did. Either way it
 * leaves the cache. */
INLINE bool free_to_cache(kheap_t *heap, struct cache_use use, void *block,
                          struct found_block *found)
{
    (void)heap, (void)block, (void)use, (void)found;
    bool taken = cache_has_room(use, block, found);
    if (likely(taken)) {
        observe_free(heap, block, trailer_read(block, found->usable));
        if (unlikely(cache_give(block, found))) {
            if (keeps_a_margin(heap)) {
                settle_and_give_back(heap, found->home, use.token);
                return true;
            }
            cache_settle(use, found->home);
        }
    }
    cache_leave(use);
    report_any_damage(heap);
    return taken;
}

/* Wipes or poisons a block that is about to be freed. An address that is no live block is left
 * alone, for the free to report. */
OUTLINE void scrub_block(kheap_t *heap, void *block)
{
    size_t usable = block ? measure_block(heap, block) : 0;
    if (usable)
        scrub_bytes(block, 0, trailer_read(block, usable).size);
}

/* `caller` is where a fault is said to come from. NULL stands for the caller of the function that
 * this is inlined into. */
ALWAYS_INLINE void deallocate(kheap_t *heap, void *block, void *caller)
{
    /* If anything below may make a call, the return register has to be read before that. */
    const bool may_call = READS_RETURN_REGISTER && (KHEAP_SMP | KHEAP_HARDEN | SCRUBS);
    if (may_call && !caller)
        caller = caller_on_entry();
    if (SCRUBS)
        scrub_block(heap, block);
    struct cache_use use UNCLEARED;
    struct found_block found UNCLEARED;
    size_t known = 0;
    if (unlikely(!heap_enter_cache(heap, &use))) {
        /* The cache is busy, or this build has none. */
    } else if (unlikely(!cache_find(use, block, &found))) {
        cache_leave(use);
    } else if (likely(found.is_slot)) {
        /* A slot has a copy of the code to itself, which is free of the tests for other blocks. */
        if (likely(free_to_cache(heap, use, block, &found)))
            return;
        known = found.small_size;
    } else {
        if (likely(free_to_cache(heap, use, block, &found)))
            return;
        known = found.usable;
    }
    free_slowly(heap, block, may_call || caller ? caller : caller_on_entry(), known, true);
}

#endif
