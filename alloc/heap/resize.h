/* Reallocating: in place if that can be, otherwise by allocating, copying and freeing. */
#ifndef KHEAP_RESIZE_H
#define KHEAP_RESIZE_H

#include "blocks.h"

struct MAY_ALIAS grain {
    size_t word[GRAIN / sizeof(size_t)];
};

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

/* `label` has the new size and the site. */
OUTLINE void *reallocate(kheap_t *heap, void *block, struct label label, size_t align, void *caller)
{
    struct held held = hold(heap, block);
    if (!held.usable) {
        report_misuse(heap, block, caller);
        return NULL;
    }
    struct label old = trailer_read(block, held.usable);
    if (!observe_resize_request(heap, old, &label))
        return NULL;

    bool aligned = !padding(block, align);
    void *moved = block;
    if (!aligned || !resize_in_place(heap, block, held, label)) {
        moved = OBSERVED ? place(heap, label, align) : allocate_aligned(heap, label, align);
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
        discard(heap, block, held.span, caller);
    return moved;
}

/* The two usual cases, for a live slot. This one has room for the new size. */
INLINE void *refit_slot(kheap_t *heap, void *block, size_t usable, struct label label)
{
    struct label old = trailer_read(block, usable);
    (void)old;
    if (!observe_resize_request(heap, old, &label))
        return NULL;
    relabel(heap, block, usable, label);
    observe_resize(heap, block, old, block, label);
    return block;
}

/* This one has not. The new slot is longer, so copying the old one whole spares its trailer. */
OUTLINE void *move_slot(kheap_t *heap, void *block, struct label label, struct span *span)
{
    struct label old = trailer_read(block, slot_size(span)), asked = label;
    (void)old;
    if (!observe_resize_request(heap, old, &label))
        return NULL;
    void *moved;
    if (!place_quickly(heap, label, GRAIN, &moved)) {
        observe_resize_failure(heap, old, label);
        return reallocate(heap, block, asked, GRAIN, NULL);
    }
    struct grain *out = moved;
    const struct grain *in = block, *end = in + slot_size(span) / GRAIN;
    do
        *out++ = *in++;
    while (in != end);
    observe_resize(heap, block, old, moved, label);
    return caches_put_then(moved, heap, span, block);
}

INLINE void *resize(kheap_t *heap, void *block, struct label label)
{
    uintptr_t notes;
    struct span *span;
    if (HEAP_CACHES && windows_show(&heap->windows, block, &notes) &&
        find_span(notes, block, &span) && likely(!slot_is_doubtful(span, block)))
        return label.size <= slot_size(span) - TRAILER_SIZE
                   ? refit_slot(heap, block, slot_size(span), label)
                   : move_slot(heap, block, label, span);
    if (!block)
        return allocate_aligned(heap, label, GRAIN);
    /* A site's lookup may have made a call. */
    return reallocate(heap, block, label, GRAIN, KHEAP_SITES ? CALLER : caller_on_entry());
}

#endif
