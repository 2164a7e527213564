/* Reallocating: in place if that can be, otherwise by allocating, copying and freeing. */
#ifndef KHEAP_RESIZE_H
#define KHEAP_RESIZE_H

#include "allocate.h"
#include "free.h"

#define SHORT_BLOCK_MAX 256

/* Not where the observers would take the lock themselves, or a wipe keep interrupts off. */
#define MOVES_IN_CACHE (!(OBSERVED && PORT_IS_THE_LOCK) && !SCRUBS)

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
    for (const heap_word_t *stop = in + round_down((size_t)(end - in), 16); in != stop;
         in += 16, out += 16)
#pragma GCC unroll 16
        for (size_t i = 0; i < 16; i++)
            out[i] = in[i];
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

static bool resize_in_place(kheap_t *heap, void *block, struct metadata metadata)
{
    heap_lock(heap);
    bool resized =
        metadata.size < REQUEST_MAX && core_resize(&heap->core, block, gross_size(metadata));
    if (TRAILER_SIZE && resized)
        trailer_write(block, core_size(&heap->core, block), metadata);
    heap_unlock(heap);
    return resized;
}

/* A request whose block may yet find room where it is. */
struct move_request {
    struct request request;
    bool slid; /* the answer contains it, and its bytes are still where they were */
};

static void retry_move(kheap_t *heap, struct request *request)
{
    struct core *core = &heap->core;
    const struct core_need *need = &request->need;
    struct metadata metadata = request->metadata;
    void *block = need->block;
    if (!block || !core_resize(core, block, need->size))
        block = core_alloc(core, need->size, need->align);
    if (!block && need->block &&
        (block = backend_slide(&core->backend, need->block, need->size, need->align))) {
        core_note_low_water(core);
        CONTAINER_OF(request, struct move_request, request)->slid = true;
        /* No slack, whose record would overwrite old bytes. */
        metadata.size = backend_size(&core->backend, block) - TRAILER_SIZE;
    }
    request->block = with_metadata(heap, block, metadata);
}

/* As place_request, but it does no upkeep, so that no table lands behind a block that grows in
 * place. `block` is NULL if it has to move. */
static void *place_again(kheap_t *heap, void *block, struct metadata metadata, size_t align,
                         bool is_optional, bool *slid)
{
    if (!may_place(heap, metadata, &align, true))
        return NULL;
    struct move_request move = {
        {metadata, {block, gross_size(metadata), align}, NULL, retry_move, is_optional, true},
        false};
    heap_lock(heap);
    if (core_page_block(&heap->core, block))
        move.request.need.block = NULL; /* it has no neighbours */
    retry_move(heap, &move.request);
    heap_unlock(heap);
    if (!move.request.block)
        supply(heap, &move.request);
    *slid = move.slid;
    return move.request.block;
}

/* `metadata` has the new size and the site. `usable` is 0 unless the block is known to be sound. */
OUTLINE void *reallocate(kheap_t *heap, void *block, struct metadata metadata, size_t align,
                         size_t usable, void *caller)
{
    if (!usable && !(usable = measure_block(heap, block))) {
        report_misuse(heap, block, caller);
        return NULL;
    }
    struct metadata old = trailer_read(block, usable);
    if (!observe_resize_request(heap, old, &metadata))
        return NULL;

    /* The guard moves every block that it can, so that a stale pointer meets its pattern. */
    bool aligned = !padding(block, align), may_stay = aligned && !KHEAP_GUARD;
    bool shrinks = aligned && metadata.size <= old.size, slid = false;
    void *moved = block;
    if (shrinks)
        scrub_bytes(block, metadata.size, old.size);
    if (!may_stay || !resize_in_place(heap, block, metadata))
        moved = place_again(heap, may_stay ? block : NULL, metadata, align, shrinks, &slid);
    if (!moved && shrinks)
        rewrite_metadata(heap, moved = block, usable, metadata); /* shrinking never fails */
    if (!moved) {
        observe_resize_failure(heap, old, metadata);
        return NULL;
    }

    if (moved != block) {
        size_t kept = min_size(old.size, metadata.size), drop = (uintptr_t)block - (uintptr_t)moved;
        copy_block(moved, block, kept);
        scrub_bytes(block, slid && drop < kept ? kept - drop : 0, shrinks ? kept : old.size);
    }
    observe_resize(heap, block, old, moved, metadata);
    if (slid)
        resize_in_place(heap, moved, metadata); /* gives up the surplus */
    else if (moved != block)
        free_slowly(heap, block, caller, KHEAP_GUARD || usable % PAGE == 0 ? 0 : usable, false);
    else if (shrinks)
        give_back_some(heap);
    return moved;
}

/* A back end may decline to shrink a block, which then holds the new size all the same. */
static bool resize_without_moving(kheap_t *heap, void *block, struct metadata metadata,
                                  void *caller)
{
    size_t usable = measure_block(heap, block);
    if (!usable) {
        report_misuse(heap, block, caller);
        return false;
    }
    struct metadata old = trailer_read(block, usable);
    if (!observe_resize_request(heap, old, &metadata))
        return false;
    scrub_bytes(block, metadata.size, old.size);
    if (!resize_in_place(heap, block, metadata)) {
        if (metadata.size > without_trailer(usable)) {
            observe_resize_failure(heap, old, metadata);
            return false;
        }
        rewrite_metadata(heap, block, usable, metadata);
    }
    if (metadata.size > old.size)
        unpoison_memory((char *)block + old.size, metadata.size - old.size);
    observe_resize(heap, block, old, block, metadata);
    return true;
}

/* The two usual cases, for a block that the cache knows. This one fits the new size. */
INLINE void *refit(kheap_t *heap, void *block, size_t usable, struct metadata metadata)
{
    struct metadata old = trailer_read(block, usable);
    if (!observe_resize_request(heap, old, &metadata))
        return NULL;
    scrub_bytes(block, metadata.size, old.size);
    rewrite_metadata(heap, block, usable, metadata);
    observe_resize(heap, block, old, block, metadata);
    return block;
}

/* Both blocks have room for whole words, and the last of those ends before a trailer. */
INLINE void copy_short_block(void *to, const void *from, size_t size)
{
    typedef uint64_t MAY_ALIAS half_t;
    half_t *out = to;
    const half_t *in = from;
    size = round_up(size, sizeof *in);
    if (size % GRAIN)
        *out++ = *in++;
    for (const half_t *end = in + size / GRAIN * 2; in != end; in += 2, out += 2) {
        half_t first = in[0], second = in[1];
        out[0] = first, out[1] = second;
    }
}

/* This one does not, and is so short that copying it is quicker than asking its neighbours. It all
 * happens in the cache, or not at all. Returns whether *block is the call's answer. */
INLINE bool move_short_block(kheap_t *heap, struct cache_use use, void **block,
                             struct found_block *found, struct metadata metadata)
{
    (void)heap;
    void *from = *block;
    struct metadata old = trailer_read(from, found->usable);
    struct cache_answer answer = {0};
    if (!cache_has_room(use, from, found))
        return false;
    if (!observe_resize_request(heap, old, &metadata)) {
        *block = NULL;
        return true;
    }
    if (!take_from_cache(use, metadata, GRAIN, &answer)) {
        observe_resize_failure(heap, old, metadata);
        return false;
    }
    copy_short_block(*block = answer.block, from, min_size(old.size, metadata.size));
    observe_resize(heap, from, old, answer.block, metadata);
    if (cache_give(from, found))
        cache_settle(use, found->home);
    return true;
}

enum resize_outcome { RESIZE_NOT_DONE, RESIZE_FITS, RESIZE_ANSWERED };

/* `*usable` is set if the cache knows the block. */
INLINE enum resize_outcome resize_in_cache(kheap_t *heap, void **block, struct metadata metadata,
                                           size_t *usable)
{
    struct cache_use use UNCLEARED;
    struct found_block found UNCLEARED;
    enum resize_outcome outcome = RESIZE_NOT_DONE;
    if (unlikely(!heap_enter_cache(heap, &use)))
        return outcome;
    if (likely(cache_find(use, *block, &found))) {
        *usable = found.usable;
        if (is_fit(found.usable, metadata.size))
            outcome = RESIZE_FITS;
        else if (MOVES_IN_CACHE && min_size(found.usable, metadata.size) <= SHORT_BLOCK_MAX &&
                 move_short_block(heap, use, block, &found, metadata))
            outcome = RESIZE_ANSWERED;
    }
    cache_leave(use);
    report_any_damage(heap);
    return outcome;
}

INLINE void *resize(kheap_t *heap, void *block, struct metadata metadata, void *caller)
{
    size_t usable = 0;
    enum resize_outcome outcome = resize_in_cache(heap, &block, metadata, &usable);
    if (outcome != RESIZE_NOT_DONE)
        return outcome == RESIZE_FITS ? refit(heap, block, usable, metadata) : block;
    return block ? reallocate(heap, block, metadata, GRAIN, usable, caller)
                 : allocate_aligned(heap, metadata, GRAIN);
}

#endif
