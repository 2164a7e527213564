/* The life of a block: allocating, resizing and freeing it, with the checks and the observers. */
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

INLINE void *allocate(kheap_t *heap, struct label label, size_t align)
{
    if (!observe_request(heap, &label))
        return NULL;
    void *block;
    if (!place_quickly(heap, label, align, &block))
        return allocate_slowly(heap, label, align);
    observe_alloc(heap, block, label);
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

/* For anything but a slot. The caller holds the lock. */
INLINE bool is_sound_block(kheap_t *heap, struct region *region, void *block)
{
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
    if (!is_sound_block(heap, region_just_seen(heap, block), block)) {
        heap_unlock(heap);
        refuse_free(heap, block, caller);
        return;
    }
    if (OBSERVED)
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
    struct view view;
    struct span *span;
    if (!locate(heap, block, &view))
        return held;
    if (find_span(view.notes, block, &span)) {
        if (likely(!slot_is_doubtful(span, block)) || caches_confirm_live(heap, span, block))
            held = (struct held){span, slot_size(span)};
        return held;
    }
    heap_lock(heap);
    if (is_sound_block(heap, view.region, block))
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
    struct view view;
    struct span *span;
    if (!windows_show(&heap->windows, block, &view)) {
        free_carefully(heap, block, caller_on_entry());
    } else if (!find_span(view.notes, block, &span)) {
        free_block(heap, block, caller_on_entry());
    } else if (unlikely(slot_is_doubtful(span, block))) {
        free_carefully(heap, block, caller_on_entry());
    } else {
        observe_free(heap, block, trailer_read(block, slot_size(span)));
        caches_put(heap, span, block);
    }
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

/* The usual realloc: a slot without a trailer that grows into another. */
OUTLINE void *move_slot(kheap_t *heap, void *block, struct label label, struct span *span)
{
    void *moved;
    if (!place_quickly(heap, label, GRAIN, &moved))
        return reallocate(heap, block, label, GRAIN, NULL);
    typedef struct MAY_ALIAS { size_t word[GRAIN / sizeof(size_t)]; } grain_t;
    grain_t *out = moved;
    const grain_t *in = block, *end = in + slot_size(span) / GRAIN;
    do
        *out++ = *in++;
    while (in != end);
    return caches_put_then(moved, heap, span, block);
}

INLINE void *resize(kheap_t *heap, void *block, struct label label)
{
    struct view view;
    struct span *span;
    if (!TRAILER_SIZE && windows_show(&heap->windows, block, &view) &&
        find_span(view.notes, block, &span) && likely(!slot_is_doubtful(span, block)))
        return label.size <= slot_size(span) ? block : move_slot(heap, block, label, span);
    if (!block)
        return allocate_aligned(heap, label, GRAIN);
    return reallocate(heap, block, label, GRAIN, OBSERVED ? CALLER : caller_on_entry());
}

#endif
