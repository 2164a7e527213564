/* The life of a block: allocating, resizing and freeing it, with the checks and the observers. */
#ifndef KHEAP_BLOCKS_H
#define KHEAP_BLOCKS_H

#include "../observe/observe.h"
#include "place.h"
#include "survey.h"

/* In a public function, or one that is always inlined into it: where that was called from. */
#define CALLER __builtin_return_address(0)

/* An observer has work to do after the slow path, and needs a stack frame for it. */
#if OBSERVED
#define OUTLINE_IF_OBSERVED OUTLINE
#else
#define OUTLINE_IF_OBSERVED INLINE
#endif

OUTLINE_IF_OBSERVED void *allocate_slowly(kheap_t *heap, struct label label, size_t align)
{
    void *block = place_slowly(heap, label, align);
    if (block)
        observe_alloc(heap, block, label);
    else
        observe_failure(heap, label);
    return block;
}

INLINE void *allocate(kheap_t *heap, size_t size, size_t align)
{
    struct label label = {.size = size};
    guard_note_caller(&label, CALLER);
    if (!observe_request(heap, &label))
        return NULL;
    void *block;
    if (!place_quickly(heap, label, align, &block))
        return allocate_slowly(heap, label, align);
    observe_alloc(heap, block, label);
    return block;
}

/* For anything but a slot. The caller holds the lock. */
INLINE bool is_sound_block(kheap_t *heap, struct region *region, void *block)
{
    if (unlikely(!backend_is_live(&heap->backend, region, block)))
        return false;
    struct verdict verdict = guard_judge(heap, block, backend_size(&heap->backend, block));
    return !verdict.freed && !verdict.damage;
}

OUTLINE COLD void refuse_free(kheap_t *heap, void *block, void *caller)
{
    observe_stray_free(heap, block);
    report_misuse(heap, block, caller);
}

OUTLINE void free_block(kheap_t *heap, void *block, struct region *region, void *caller)
{
    heap_lock(heap);
    if (!is_sound_block(heap, region, block)) {
        heap_unlock(heap);
        refuse_free(heap, block, caller);
        return;
    }
    if (OBSERVED)
        observe_free(heap, block, trailer_read(block, backend_size(&heap->backend, block)));
    guard_free(heap, block, caller);
    heap_unlock(heap);
}

INLINE void free_slot(kheap_t *heap, void *block, struct span *span)
{
    observe_free(heap, block, trailer_read(block, slot_size(span)));
    caches_put(heap, span, block);
}

OUTLINE void free_doubtful_slot(kheap_t *heap, void *block, struct span *span, void *caller)
{
    if (caches_confirm_live(heap, span, block))
        free_slot(heap, block, span);
    else
        refuse_free(heap, block, caller);
}

INLINE void free_in_view(kheap_t *heap, void *block, struct view view, void *caller)
{
    struct span *span;
    if (!find_span(view.notes, block, &span))
        free_block(heap, block, view.region, caller);
    else if (unlikely(slot_is_doubtful(span, block)))
        free_doubtful_slot(heap, block, span, caller);
    else
        free_slot(heap, block, span);
}

/* For NULL, a foreign pointer, and any region but that of the first window. */
OUTLINE void free_elsewhere(kheap_t *heap, void *block, void *caller)
{
    struct view view;
    if (!block)
        return;
    if (locate(heap, block, &view))
        free_in_view(heap, block, view, caller);
    else
        refuse_free(heap, block, caller);
}

INLINE void deallocate(kheap_t *heap, void *block)
{
    struct view view;
    if (window_shows(&heap->windows, 0, block, &view))
        free_in_view(heap, block, view, CALLER);
    else
        free_elsewhere(heap, block, CALLER);
}

/* A block that is known to be sound and live. */
struct held {
    struct span *span; /* NULL unless it is a slot */
    size_t usable;
};

/* False, after a report, if the block is not. */
INLINE bool hold(kheap_t *heap, void *block, struct held *held, void *caller)
{
    struct view view;
    bool sound = locate(heap, block, &view);
    if (sound && find_span(view.notes, block, &held->span)) {
        held->usable = slot_size(held->span);
        sound = likely(!slot_is_doubtful(held->span, block)) ||
                caches_confirm_live(heap, held->span, block);
    } else if (sound) {
        heap_lock(heap);
        sound = is_sound_block(heap, view.region, block);
        *held = (struct held){NULL, sound ? backend_size(&heap->backend, block) : 0};
        heap_unlock(heap);
    }
    if (unlikely(!sound))
        report_misuse(heap, block, caller);
    return sound;
}

/* Blocks are word-aligned and seldom long, and a kernel's memcpy may go byte by byte. */
INLINE void copy_block(void *to, const void *from, size_t size)
{
    typedef size_t MAY_ALIAS word_t;
    if (unlikely(((uintptr_t)to | (uintptr_t)from) % sizeof(word_t))) {
        __builtin_memcpy(to, from, size);
        return;
    }
    word_t *out = to;
    const word_t *in = from, *end = in + size / sizeof(word_t);
    for (; end - in >= 8; in += 8, out += 8) {
        word_t a = in[0], b = in[1], c = in[2], d = in[3], e = in[4], f = in[5], g = in[6];
        out[0] = a, out[1] = b, out[2] = c, out[3] = d, out[4] = e, out[5] = f, out[6] = g;
        out[7] = in[7];
    }
    while (in != end)
        *out++ = *in++;
    if (size % sizeof(word_t))
        __builtin_memcpy(out, in, size % sizeof(word_t));
}

INLINE void relabel(kheap_t *heap, void *block, size_t usable, struct label label)
{
    if (!TRAILER_SIZE)
        return;
    heap_lock(heap);
    trailer_write(block, usable, label);
    heap_unlock(heap);
}

/* The guard moves every block that it can, so that a stale pointer meets poison. */
INLINE bool resize_in_place(kheap_t *heap, void *block, struct held held, struct label label)
{
    if (KHEAP_GUARD || unlikely(label.size >= REQUEST_MAX))
        return false;
    if (held.span) {
        if (gross_size(label) > held.usable)
            return false;
        relabel(heap, block, held.usable, label);
        return true;
    }
    heap_lock(heap);
    bool resized = backend_resize(&heap->backend, block, gross_size(label));
    if (TRAILER_SIZE && resized)
        trailer_write(block, backend_size(&heap->backend, block), label);
    heap_unlock(heap);
    return resized;
}

INLINE void discard(kheap_t *heap, void *block, struct held held, void *caller)
{
    if (held.span) {
        caches_put(heap, held.span, block);
        return;
    }
    heap_lock(heap);
    guard_free(heap, block, caller);
    heap_unlock(heap);
}

/* `label` has the new size and the site. */
OUTLINE void *reallocate(kheap_t *heap, void *block, struct label label, size_t align, void *caller)
{
    struct held held;
    if (!hold(heap, block, &held, caller))
        return NULL;
    struct label old = trailer_read(block, held.usable);
    guard_note_caller(&label, caller);
    if (!observe_resize_request(heap, old, &label))
        return NULL;

    bool aligned = !padding(block, align);
    void *moved = block;
    if (!aligned || !resize_in_place(heap, block, held, label)) {
        if (!place_quickly(heap, label, align, &moved))
            moved = place_slowly(heap, label, align);
        if (likely(moved)) {
            copy_block(moved, block, min_size(old.size, label.size));
        } else if (aligned && label.size <= old.size) {
            relabel(heap, moved = block, held.usable, label); /* shrinking never fails */
        } else {
            observe_resize_failure(heap, old, label);
            return NULL;
        }
    }
    observe_resize(heap, block, old, moved, label);
    if (moved != block)
        discard(heap, block, held, caller);
    return moved;
}

INLINE void *resize(kheap_t *heap, void *block, size_t size, size_t align)
{
    struct label label = {.size = size};
    observe_site(heap, &label);
    return reallocate(heap, block, label, align, CALLER);
}

#endif
