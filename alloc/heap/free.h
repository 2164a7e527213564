/* Freeing a block: by the shortcut if that knows it, and otherwise with every doubt settled. */
#ifndef KHEAP_FREE_H
#define KHEAP_FREE_H

#include "../observe/observe.h"
#include "shortcut.h"
#include "survey.h"

/* As CALLER, for the start of a function that is never inlined. On RISC-V the builtin makes GCC
 * build a stack frame, which would be a fifth of the cost of a free. */
INLINE void *caller_on_entry(void)
{
#if defined(__riscv) && !defined(__clang__)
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
    bool quickly = CORE_HAS_SHORTCUTS &&
                   backend_quick_find(&core->backend, block, false, found) == LOOKUP_FOUND;
    if (!quickly && !core_find_slowly(core, block, found))
        return false;
    struct verdict verdict = guard_judge(heap, block, found->usable);
    return !verdict.freed && !verdict.damage &&
           !caches_may_hold(&heap->caches, core, block, found->usable);
}

/* What the shortcut can tell of a block's size, or 0. */
INLINE size_t measure_quickly(kheap_t *heap, void *block)
{
    (void)block;
    shortcut_t shortcut;
    struct found_block found = {0};
    if (!shortcut_enter(heap, &shortcut))
        return 0;
    bool known = shortcut_find(shortcut, block, false, &found) == LOOKUP_FOUND;
    shortcut_leave(shortcut);
    return known ? found.usable : 0;
}

/* The back end's size of a sound, live block; 0 for any other address. */
static size_t measure_block(kheap_t *heap, void *block)
{
    struct found_block found = {.usable = measure_quickly(heap, block)};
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

/* LOOKUP_FOUND if it has freed the block. */
INLINE enum quick_lookup free_quickly(kheap_t *heap, void *block, bool far, bool told)
{
    shortcut_t shortcut;
    struct found_block found = {0};
    if (unlikely(!shortcut_enter(heap, &shortcut)))
        return LOOKUP_REFUSED;
    enum quick_lookup lookup = shortcut_find(shortcut, block, far, &found);
    if (likely(lookup == LOOKUP_FOUND && shortcut_has_room(found))) {
        if (told)
            observe_free(heap, block, trailer_read(block, found.usable));
        shortcut_give(shortcut, block, found);
        shortcut_leave(shortcut);
        return LOOKUP_FOUND;
    }
    shortcut_leave(shortcut);
    return lookup == LOOKUP_FAR ? LOOKUP_FAR : LOOKUP_REFUSED;
}

OUTLINE void free_slowly(kheap_t *heap, void *block, void *caller)
{
    if (block)
        free_locked(heap, block, caller, true);
}

/* For a block outside the part of the page map that is indexed directly. */
OUTLINE void free_far(kheap_t *heap, void *block, void *caller)
{
    if (block && free_quickly(heap, block, true, true) != LOOKUP_FOUND)
        free_slowly(heap, block, caller);
}

INLINE void deallocate(kheap_t *heap, void *block)
{
    void *caller = KHEAP_SMP ? caller_on_entry() : NULL; /* the port may make a call */
    enum quick_lookup lookup = free_quickly(heap, block, false, true);
    if (likely(lookup == LOOKUP_FOUND))
        return;
    caller = KHEAP_SMP ? caller : caller_on_entry();
    if (lookup == LOOKUP_FAR)
        free_far(heap, block, caller);
    else
        free_slowly(heap, block, caller);
}

/* Frees the block that a realloc has left. */
INLINE void discard(kheap_t *heap, void *block, void *caller)
{
    if (!TRAILER_SIZE)
        kheap_free(heap, block);
    else if (free_quickly(heap, block, false, false) != LOOKUP_FOUND)
        free_locked(heap, block, caller, false);
}

#endif
