/* Allocating a block: by the shortcut if it has one, with the observers told either way. */
#ifndef KHEAP_ALLOCATE_H
#define KHEAP_ALLOCATE_H

#include "../observe/observe.h"
#include "place.h"
#include "shortcut.h"

/* Inlined into each public function, to see who called it: directly, or through a wrapper. */
ALWAYS_INLINE struct label label_from(kheap_t *heap, size_t size, void *caller, bool wrapped)
{
    (void)heap, (void)wrapped;
    struct label label = {.size = size};
    guard_note_caller(&label, caller);
    observe_site(heap, &label, caller, wrapped);
    return label;
}

#define label_for(heap, size) label_from(heap, size, CALLER, false)

INLINE bool take_labelled(shortcut_t shortcut, struct label label, size_t align, void **block)
{
    (void)shortcut, (void)align;
    size_t usable = 0;
    if ((TRAILER_SIZE && (ptrdiff_t)label.size < 0 /* the sum could wrap */) ||
        !shortcut_take(shortcut, with_trailer(label.size), align, block, &usable))
        return false;
    ASSUME(usable <= QUICK_SIZE_MAX + GRAIN);
    trailer_write(*block, usable, label);
    return true;
}

/* By the shortcut alone, and without the observers. */
INLINE bool place_quickly(kheap_t *heap, struct label label, size_t align, void **block)
{
    shortcut_t shortcut;
    if (!shortcut_enter(heap, &shortcut))
        return false;
    bool taken = take_labelled(shortcut, label, align, block);
    shortcut_leave(shortcut);
    return taken;
}

OUTLINE void *allocate_observed(kheap_t *heap, struct label label, size_t align)
{
    if (!observe_request(heap, &label))
        return NULL;
    void *block = NULL;
    /* A scope may have kept the call from trying the shortcut. */
    if (!KHEAP_SCOPES || !place_quickly(heap, label, align, &block))
        block = place(heap, label, align, NULL);
    if (block)
        observe_alloc(heap, block, label);
    else
        observe_failure(heap, label);
    return block;
}

/* To a scan, what is left in a new block, the free lists' links above all, looks like pointers. */
INLINE void *wiped_for_scan(void *block, size_t size)
{
    return KHEAP_SCAN && block ? __builtin_memset(block, 0, min_size(size, PAGE)) : block;
}

INLINE void *allocate(kheap_t *heap, struct label label, size_t align)
{
    observe_sampling(heap, &label);
    shortcut_t shortcut;
    if (likely(shortcut_enter(heap, &shortcut))) {
        struct label quick = label;
        struct scope *scope = NULL;
        void *block = NULL;
        if (likely(observe_quick_request(heap, &quick, &scope) &&
                   take_labelled(shortcut, quick, align, &block))) {
            observe_quick_alloc(heap, block, quick, scope);
            shortcut_leave(shortcut);
            return wiped_for_scan(block, label.size);
        }
        shortcut_leave(shortcut);
    }
    if (!OBSERVED)
        return place(heap, label, align, NULL);
    return wiped_for_scan(allocate_observed(heap, label, align), label.size);
}

/* For the other calls. Where a label is just a size, the public function serves. */
static void *allocate_aligned(kheap_t *heap, struct label label, size_t align)
{
    return TRAILER_SIZE ? allocate(heap, label, align)
                        : kheap_alloc_aligned(heap, label.size, align);
}

#endif
