/* Freeing a block: into the cache if that knows it, and otherwise with every doubt settled. */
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

/* As CALLER, for the start of a function that is never inlined. On RISC-V the builtin makes GCC
 * build a stack frame, which would be a fifth of the cost of a free. */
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

OUTLINE COLD void refuse_free(kheap_t *heap, void *block, void *caller)
{
    observe_stray_free(heap, block);
    report_misuse(heap, block, caller);
}

/* `known` is the size of a block of the back end's that has been found sound, or 0. The observers
 * are not `told` of a block that realloc has left. */
OUTLINE void free_slowly(kheap_t *heap, void *block, void *caller, size_t known, bool told)
{
    if (!known && !block)
        return;
    heap_lock(heap);
    if (known && caches_see_first(&heap->caches, block, known))
        known = 0;
    struct page_block *pages = known ? NULL : core_likely_page_block(&heap->core, block);
    size_t usable = !CORE_IS_FAST   ? measure_locked(heap, block)
                    : likely(known) ? known
                    : pages         ? page_block_size(pages)
                                    : measure_uncached(heap, block);
    if (unlikely(!usable)) {
        heap_unlock(heap);
        refuse_free(heap, block, caller);
        return;
    }
    if (told)
        observe_free(heap, block, trailer_read(block, usable));
    if (KHEAP_GUARD) {
        guard_hold_and_unlock(heap, block, usable, caller);
        give_back_some(heap);
        return;
    }
    if (pages)
        core_idle_page_block(&heap->core, pages);
    else if ((known || !core_free_page_block(&heap->core, block, usable)) &&
             !caches_keep(&heap->caches, &heap->core, block, usable, known))
        backend_free_sized(&heap->core.backend, block, usable);
    unlock_after_free(heap);
}

/* With one CPU a span closes on the fast path, so `keep_free` has to be heeded there too. */
OUTLINE COLD void settle_and_give_back(kheap_t *heap, void *home, uintptr_t token)
{
    struct cache_use use = cache_resume(&heap->core, token);
    cache_settle(use, home);
    cache_leave(use);
    give_back_some(heap);
    (void)home, (void)use;
}

/* Leaves the cache, and returns whether that has taken the block. */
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

/* What is no sound block is left as it is, for the free to report. */
OUTLINE void scrub_block(kheap_t *heap, void *block)
{
    size_t usable = block ? measure_block(heap, block) : 0;
    if (usable)
        scrub_bytes(block, 0, trailer_read(block, usable).size);
}

/* A slot has a branch of its own, so that it pays for nothing that the others need. `caller` is
 * NULL for whoever called the function that this is inlined into. */
ALWAYS_INLINE void deallocate(kheap_t *heap, void *block, void *caller)
{
    /* The port or a defence may make a call, which would overwrite the return register. */
    const bool may_call = READS_RETURN_REGISTER && KHEAP_SMP + KHEAP_HARDEN + SCRUBS > 0;
    if (may_call && !caller)
        caller = caller_on_entry();
    if (SCRUBS)
        scrub_block(heap, block);
    struct cache_use use UNCLEARED;
    struct found_block found UNCLEARED;
    size_t known = 0;
    if (unlikely(!heap_enter_cache(heap, &use))) {
    } else if (unlikely(!cache_find(use, block, &found))) {
        cache_leave(use);
    } else if (likely(found.is_slot)) {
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
