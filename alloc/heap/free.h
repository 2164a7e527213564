/* Freeing a block: by the shortcut if that knows it, and otherwise with every doubt settled. */
#ifndef KHEAP_FREE_H
#define KHEAP_FREE_H

#include "../observe/observe.h"
#include "shortcut.h"
#include "survey.h"

/* As CALLER, for the start of a function that is never inlined. On RISC-V the builtin makes GCC
 * build a stack frame, which would be a fifth of the cost of a free. */
ALWAYS_INLINE void *caller_on_entry(void)
{
#if FOR_SPEED && defined(__riscv) && !defined(__clang__)
    void *caller;
    __asm__ volatile("mv %0, ra" : "=r"(caller));
    return caller;
#else
    return CALLER;
#endif
}

/* Whether any address is a sound, live block. The caller holds the lock. */
INLINE bool find_sound_block(kheap_t *heap, void *block, struct found_block *found)
{
    struct core *core = &heap->core;
    quick_hint_t hint = CORE_HAS_SHORTCUTS ? backend_quick_hint(&core->backend, block, true) : 0;
    bool quickly =
        CORE_HAS_SHORTCUTS && (backend_quick_find(&core->backend, block, hint, found) ||
                               backend_find_unmapped(&core->backend, block, hint, found));
    if (!quickly && !core_find_slowly(core, block, found))
        return false;
    struct verdict verdict = guard_judge(heap, block, found->usable);
    return !verdict.freed && !verdict.damage &&
           !caches_may_hold(&heap->caches, core, block, found->usable);
}

/* What the shortcut can tell of a block's size, or 0. */
INLINE size_t measure_quickly(kheap_t *heap, void *block, bool far)
{
    (void)block;
    shortcut_t shortcut;
    struct found_block found = {0};
    if (!shortcut_enter(heap, &shortcut))
        return 0;
    bool known = shortcut_find(shortcut, block, shortcut_hint(shortcut, block, far), &found);
    shortcut_leave(shortcut);
    return known ? found.usable : 0;
}

/* The back end's size of a sound, live block; 0 for any other address. */
static size_t measure_block(kheap_t *heap, void *block)
{
    struct found_block found = {.usable = MANY_CPUS ? measure_quickly(heap, block, true) : 0};
    if (found.usable)
        return found.usable;
    heap_lock(heap);
    bool sound = find_sound_block(heap, block, &found);
    heap_unlock(heap);
    return sound ? found.usable : 0;
}

OUTLINE COLD void refuse_free(kheap_t *heap, void *block, void *caller)
{
    observe_stray_free(heap, block);
    report_misuse(heap, block, caller);
}

/* The observers are not `told` of a block that realloc has left. */
INLINE void free_locked(kheap_t *heap, void *block, void *caller, bool told)
{
    struct found_block found = {0};
    kheap_fault_t evicted = {0};
    heap_lock(heap);
    bool sound = find_sound_block(heap, block, &found);
    if (likely(sound)) {
        if (told)
            observe_free(heap, block, trailer_read(block, found.usable));
        if (KHEAP_GUARD)
            evicted = guard_hold(heap, block, found.usable, caller);
        else if (!caches_keep(&heap->caches, &heap->core, block, found.usable))
            backend_quick_free(&heap->core.backend, block, found);
    }
    heap_unlock(heap);
    if (likely(sound))
        guard_settle(heap, evicted, caller);
    else
        refuse_free(heap, block, caller);
}

OUTLINE void free_slowly(kheap_t *heap, void *block, void *caller)
{
    if (block)
        free_locked(heap, block, caller, true);
}

/* Leaves the shortcut, and returns whether that has taken the block. `found` is filled in if it has
 * recognised it. */
INLINE bool free_quickly(kheap_t *heap, void *block, shortcut_t shortcut, quick_hint_t hint,
                         bool told, struct found_block *found)
{
    (void)heap, (void)block, (void)shortcut;
    bool known = shortcut_find(shortcut, block, hint, found);
    bool takes = known && shortcut_has_room(shortcut, found);
    if (likely(takes)) {
        if (told)
            observe_free(heap, block, trailer_read(block, found->usable));
        shortcut_give(shortcut, block, *found);
    }
    shortcut_leave(shortcut);
    found->how = known ? found->how : FOUND_SLOWLY;
    return takes;
}

/* For a tagged block too long for a class, which the cache has found sound and passed on. Only its
 * tag is tested again, in case another CPU has been freeing it too. */
OUTLINE void free_long_block(kheap_t *heap, void *block, void *caller)
{
    heap_lock(heap);
    size_t usable = backend_tagged_size(block);
    if (likely(usable)) {
        observe_free(heap, block, trailer_read(block, usable));
        backend_free_tagged(&heap->core.backend, block);
        caches_oblige(&heap->caches, &heap->core);
    }
    heap_unlock(heap);
    if (unlikely(!usable))
        refuse_free(heap, block, caller);
}

/* These two carry on inside the shortcut. They are apart, or a slot would pay for their registers
 * and their stack frame; and they take it in pieces, as a struct would go through the stack. */
OUTLINE void free_other(kheap_t *heap, void *block, void *caller, quick_hint_t hint, void *cache,
                        uintptr_t token)
{
    struct found_block found = {0};
    if (free_quickly(heap, block, shortcut_resume(heap, cache, token), hint, true, &found))
        return;
    if (caches_pass_on(found))
        free_long_block(heap, block, caller);
    else
        free_slowly(heap, block, caller);
}

OUTLINE void free_far(kheap_t *heap, void *block, void *caller, void *cache, uintptr_t token)
{
    quick_hint_t hint =
        block ? shortcut_hint(shortcut_resume(heap, cache, token), block, true) : HINT_FAR;
    free_other(heap, block, caller, hint, cache, token);
}

ALWAYS_INLINE void deallocate(kheap_t *heap, void *block)
{
    /* A port may make a call, which would overwrite the return address. */
    void *caller = KHEAP_SMP ? caller_on_entry() : NULL;
    shortcut_t shortcut = {0};
    bool entered = shortcut_enter(heap, &shortcut);
    quick_hint_t hint = entered ? shortcut_hint(shortcut, block, false) : 0;
    if (likely(entered && hint >= 0 &&
               free_quickly(heap, block, shortcut, hint, true, &(struct found_block){0})))
        return;
    caller = KHEAP_SMP ? caller : caller_on_entry();
    if (hint >= 0)
        free_slowly(heap, block, caller);
    else if (hint != HINT_FAR)
        free_other(heap, block, caller, hint, shortcut_cache(shortcut), shortcut.token);
    else
        free_far(heap, block, caller, shortcut_cache(shortcut), shortcut.token);
}

/* Frees the block that a realloc has left. */
INLINE void discard(kheap_t *heap, void *block, void *caller)
{
    shortcut_t shortcut;
    if (!TRAILER_SIZE)
        kheap_free(heap, block);
    else if (!shortcut_enter(heap, &shortcut) ||
             !free_quickly(heap, block, shortcut, shortcut_hint(shortcut, block, true), false,
                           &(struct found_block){0}))
        free_locked(heap, block, caller, false);
}

#endif
