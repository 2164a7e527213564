/* Allocating and freeing a block, with the checks and the observers. */
#ifndef KHEAP_BLOCKS_H
#define KHEAP_BLOCKS_H

#include "../observe/observe.h"
#include "place.h"
#include "survey.h"

/* In a public function, or one that is always inlined into it: where that was called from. */
#define CALLER __builtin_return_address(0)

/* The same, before the first call in a function that is never inlined. On RISC-V the builtin makes
 * GCC build a stack frame, which would be a fifth of the cost of a free. */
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

OUTLINE_IF_OBSERVED void *allocate_slowly(kheap_t *heap, struct label label, size_t align)
{
    if (!observe_request(heap, &label))
        return NULL;
    /* A scope may have kept the call from trying the cache. */
    void *block = KHEAP_SCOPES ? place(heap, label, align) : place_slowly(heap, label, align);
    if (block)
        observe_alloc(heap, block, label);
    else
        observe_failure(heap, label);
    return block;
}

INLINE void *allocate(kheap_t *heap, struct label label, size_t align)
{
    observe_sampling(heap, &label);
    struct label quick = label;
    struct scope *scope = NULL;
    void *block;
    if (!observe_quick_request(heap, &quick, &scope) || !place_quickly(heap, quick, align, &block))
        return allocate_slowly(heap, label, align);
    observe_quick_alloc(heap, block, quick, scope);
    return block;
}

/* For all the calls but kheap_alloc. Where a slot is just a size, that one serves for these too. */
OUTLINE void *allocate_aligned(kheap_t *heap, struct label label, size_t align)
{
    if (HEAP_CACHES && !OBSERVED)
        return align <= GRAIN ? kheap_alloc(heap, label.size) : place_block(heap, label, align);
    return allocate(heap, label, align);
}

/* Inlined into each public function, to see who called it. */
INLINE struct label label_for(kheap_t *heap, size_t size)
{
    struct label label = {.size = size};
    guard_note_caller(&label, CALLER);
    observe_site(heap, &label);
    return label;
}

/* For anything but a slot, once its region has been found. The caller holds the lock. */
INLINE bool is_sound_block(kheap_t *heap, void *block)
{
    struct region *region = region_just_seen(heap, block);
    if (unlikely((KHEAP_SMP && !region) || !backend_is_live(&heap->backend, region, block)))
        return false;
    struct verdict verdict = guard_judge(heap, block, backend_size(&heap->backend, block));
    return !verdict.freed && !verdict.damage;
}

OUTLINE COLD void refuse_free(kheap_t *heap, void *block, void *caller)
{
    observe_stray_free(heap, block);
    report_misuse(heap, block, caller);
}

OUTLINE void free_block(kheap_t *heap, void *block, void *caller)
{
    heap_lock(heap);
    if (!is_sound_block(heap, block)) {
        heap_unlock(heap);
        refuse_free(heap, block, caller);
        return;
    }
    observe_free(heap, block, trailer_read(block, backend_size(&heap->backend, block)));
    guard_free(heap, block, caller);
    heap_unlock(heap);
}

/* A block that is known to be sound and live, unless `usable` is 0. */
struct held {
    struct span *span; /* NULL unless it is a slot */
    size_t usable;
};

/* The general way to a block: in any region, and with every doubt settled. */
OUTLINE struct held hold(kheap_t *heap, void *block)
{
    struct held held = {NULL, 0};
    uintptr_t notes;
    struct span *span;
    if (!locate(heap, block, &notes))
        return held;
    if (find_span(notes, block, &span)) {
        if (likely(!slot_is_doubtful(span, block)) || caches_confirm_live(heap, span, block))
            held = (struct held){span, slot_size(span)};
        return held;
    }
    heap_lock(heap);
    if (is_sound_block(heap, block))
        held.usable = backend_size(&heap->backend, block);
    heap_unlock(heap);
    return held;
}

/* Frees a held block, without telling the observers. */
OUTLINE void discard(kheap_t *heap, void *block, struct span *span, void *caller)
{
    if (span) {
        caches_put(heap, span, block);
        return;
    }
    heap_lock(heap);
    guard_free(heap, block, caller);
    heap_unlock(heap);
}

OUTLINE void free_carefully(kheap_t *heap, void *block, void *caller)
{
    if (!block)
        return;
    struct held held = hold(heap, block);
    if (!held.usable) {
        refuse_free(heap, block, caller);
        return;
    }
    observe_free(heap, block, trailer_read(block, held.usable));
    discard(heap, block, held.span, caller);
}

INLINE void deallocate(kheap_t *heap, void *block)
{
    uintptr_t notes;
    struct span *span;
    if (!windows_show(&heap->windows, block, &notes)) {
        free_carefully(heap, block, caller_on_entry());
    } else if (!find_span(notes, block, &span)) {
        free_block(heap, block, caller_on_entry());
    } else if (unlikely(slot_is_doubtful(span, block))) {
        free_carefully(heap, block, caller_on_entry());
    } else {
        observe_free(heap, block, trailer_read(block, slot_size(span)));
        caches_put(heap, span, block);
    }
}

#endif
