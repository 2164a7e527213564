/* Reallocating: in place if that can be, otherwise by allocating, copying and freeing. */
#ifndef KHEAP_RESIZE_H
#define KHEAP_RESIZE_H

#include "allocate.h"
#include "free.h"

#define SHORT_BLOCK_MAX 256

/* Blocks are word-aligned and seldom long, and a kernel's memcpy may go byte by byte. The two may
 * overlap if `to` is the lower. */
INLINE void copy_block(void *to, const void *from, size_t size)
{
    if (unlikely(((uintptr_t)to | (uintptr_t)from) % sizeof(heap_word_t))) {
        __builtin_memmove(to, from, size);
        return;
    }
    heap_word_t *out = to;
    const heap_word_t *in = from, *end = in + size / sizeof(heap_word_t);
    for (; end - in >= 8; in += 8, out += 8) {
        heap_word_t a = in[0], b = in[1], c = in[2], d = in[3], e = in[4], f = in[5], g = in[6];
        out[0] = a, out[1] = b, out[2] = c, out[3] = d, out[4] = e, out[5] = f, out[6] = g;
        out[7] = in[7];
    }
    while (in != end)
        *out++ = *in++;
    if (size % sizeof(heap_word_t))
        __builtin_memmove(out, in, size % sizeof(heap_word_t));
}

/* A block stays where it is unless half of it would be slack, or for a long one 512 bytes. */
INLINE bool is_fit(size_t usable, size_t size)
{
    size_t room = usable - TRAILER_SIZE, slack = room - size;
    return size <= room && (likely(slack < 4 * GRAIN) || slack < min_size(usable / 2, 512));
}

/* A walk reads trailers, so they are written with the lock held, unless it has to put up with the
 * caches anyway. */
INLINE void relabel(kheap_t *heap, void *block, size_t usable, struct label label)
{
    bool locks = TRAILER_SIZE && !HEAP_CACHES;
    if (locks)
        heap_lock(heap);
    trailer_write(block, usable, label);
    if (locks)
        heap_unlock(heap);
}

static bool resize_in_place(kheap_t *heap, void *block, struct label label)
{
    heap_lock(heap);
    bool resized = label.size < REQUEST_MAX && core_resize(&heap->core, block, gross_size(label));
    if (resized)
        label_block(heap, block, label);
    heap_unlock(heap);
    return resized;
}

/* `label` has the new size and the site. `usable` is 0 unless the block is known to be sound. */
OUTLINE void *reallocate(kheap_t *heap, void *block, struct label label, size_t align,
                         size_t usable, void *caller)
{
    if (!usable && !(usable = measure_block(heap, block))) {
        report_misuse(heap, block, caller);
        return NULL;
    }
    struct label old = trailer_read(block, usable);
    if (!observe_resize_request(heap, old, &label))
        return NULL;

    /* The guard moves every block that it can, so that a stale pointer meets poison. */
    bool aligned = !padding(block, align), may_stay = aligned && !KHEAP_GUARD;
    struct old_block old_block = {block, false};
    void *moved = block;
    if (!may_stay || !resize_in_place(heap, block, label))
        moved = place(heap, label, align, may_stay ? &old_block : NULL);
    if (!moved && aligned && label.size <= old.size)
        relabel(heap, moved = block, usable, label); /* shrinking never fails */
    if (!moved) {
        observe_resize_failure(heap, old, label);
        return NULL;
    }

    if (moved != block)
        copy_block(moved, block, min_size(old.size, label.size));
    observe_resize(heap, block, old, moved, label);
    if (old_block.slid)
        resize_in_place(heap, moved, label); /* gives up the surplus */
    else if (moved != block)
        discard(heap, block, caller);
    return moved;
}

/* The two usual cases, for a block that the shortcut knows. This one fits the new size. */
INLINE void *refit(kheap_t *heap, void *block, size_t usable, struct label label)
{
    struct label old = trailer_read(block, usable);
    (void)old;
    if (!observe_resize_request(heap, old, &label))
        return NULL;
    relabel(heap, block, usable, label);
    observe_resize(heap, block, old, block, label);
    return block;
}

/* This one does not, and is so short that copying it is quicker than asking its neighbours. */
OUTLINE void *move_short_block(kheap_t *heap, void *block, struct label label, size_t usable)
{
    struct label old = trailer_read(block, usable), asked = label;
    if (!observe_resize_request(heap, old, &label))
        return NULL;
    void *moved = NULL;
    if (!place_quickly(heap, label, GRAIN, &moved)) {
        observe_resize_failure(heap, old, label);
        return reallocate(heap, block, asked, GRAIN, usable, NULL);
    }
    /* Both blocks have room for whole words, and the last of those ends before a trailer. */
    typedef uint64_t MAY_ALIAS half_t;
    half_t *out = moved;
    const half_t *in = block;
    size_t size = round_up(min_size(old.size, label.size), sizeof *in);
    if (size % GRAIN)
        *out++ = *in++;
    for (const half_t *end = in + size / GRAIN * 2; in != end; in += 2, out += 2) {
        half_t first = in[0], second = in[1];
        out[0] = first, out[1] = second;
    }
    observe_resize(heap, block, old, moved, label);
    discard(heap, block, NULL);
    return moved;
}

INLINE void *resize(kheap_t *heap, void *block, struct label label, void *caller)
{
    size_t usable = measure_quickly(heap, block, false);
    if (likely(usable)) {
        if (is_fit(usable, label.size))
            return refit(heap, block, usable, label);
        if (min_size(usable, label.size) <= SHORT_BLOCK_MAX)
            return move_short_block(heap, block, label, usable);
    }
    return block ? reallocate(heap, block, label, GRAIN, usable, caller)
                 : allocate_aligned(heap, label, GRAIN);
}

#endif
