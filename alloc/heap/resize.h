/* Changing a block's size. `resize`, at the end, is the body of kheap_realloc. It takes the first
 * of these ways that works:
 *
 *   1. the block fits the new size as it is;
 *   2. the block is small, and moves to another from the cache, all without the lock;
 *   3. the back end makes it larger or smaller where it is;
 *   4. it moves to a new block;
 *   5. it slides down into the free memory just below it.
 *
 * If there is no room for any of the last three, supply.h makes some and they are tried again. */
#ifndef KHEAP_RESIZE_H
#define KHEAP_RESIZE_H

#include "allocate.h"
#include "free.h"

/* Way 2 is for moves that copy at most this many bytes. */
#define SMALL_MOVE_MAX 256

/* Whether a block may be moved between cache_enter and cache_leave. It may not if the observers
 * would then take the lock a second time, or if wiping would keep interrupts off. */
#define MOVES_IN_CACHE (!(OBSERVED && PORT_IS_THE_LOCK) && !SCRUBS)

/* Copies by words, as a kernel's memcpy may go byte by byte. The two blocks may overlap if `to` is
 * the lower. */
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

/* Whether a block can serve a new size as it is. It cannot if much of it would be wasted: half of
 * it, or 512 bytes. Less than 64 bytes of waste never counts. */
INLINE bool fits_as_it_is(size_t usable, size_t size)
{
    size_t room = usable - TRAILER_SIZE, slack = room - size;
    return size <= room && (likely(slack < 4 * GRAIN) || slack < min_size(usable / 2, 512));
}

static bool resize_in_place(kheap_t *heap, void *block, struct call_metadata metadata)
{
    heap_lock(heap);
    bool resized =
        metadata.size < REQUEST_MAX && core_resize(&heap->core, block, gross_size(metadata));
    if (TRAILER_SIZE && resized)
        trailer_write(block, core_size(&heap->core, block), metadata);
    heap_unlock(heap);
    return resized;
}

/* A request for a new block, whose old block may yet find room where it is. */
struct move_request {
    struct request request;
    bool slid; /* the answer includes the old block, whose bytes have yet to move down */
};

static void retry_move(kheap_t *heap, struct request *request)
{
    struct core *core = &heap->core;
    const struct core_need *need = &request->need;
    struct call_metadata metadata = request->metadata;
    void *block = need->block;
    if (!block || !core_resize(core, block, need->size))
        block = core_alloc(core, need->size, need->align);
    bool may_slide = !block && need->block;
    if (may_slide)
        block = backend_slide(&core->backend, need->block, need->size, need->align);
    if (may_slide && block) {
        core_note_low_water(core);
        CONTAINER_OF(request, struct move_request, request)->slid = true;
        /* Claim all of the block for now. Marking its slack would overwrite bytes of the old
         * one. */
        metadata.size = backend_size(&core->backend, block) - TRAILER_SIZE;
    }
    request->block = with_metadata(heap, block, metadata);
}

/* Finds the block for a realloc, as place_request does for an allocation. It never rebuilds
 * hybrid's tables, so that none lands behind a block that is growing in place. `block` is NULL if
 * the result must be a new block. */
static void *place_again(kheap_t *heap, void *block, struct call_metadata metadata, size_t align,
                         bool is_optional, bool *slid)
{
    if (!may_place(heap, metadata, &align, true))
        return NULL;
    struct move_request move = {.request = {.metadata = metadata,
                                            .need = {block, gross_size(metadata), align},
                                            .block = NULL,
                                            .retry = retry_move,
                                            .is_optional = is_optional,
                                            .skips_housekeeping = true},
                                .slid = false};
    heap_lock(heap);
    if (core_page_block(&heap->core, block))
        move.request.need.block = NULL; /* a page block has no neighbours to grow into */
    retry_move(heap, &move.request);
    heap_unlock(heap);
    if (!move.request.block)
        supply_request(heap, &move.request);
    *slid = move.slid;
    return move.request.block;
}

/* Ways 3 to 5 of a realloc. `metadata` has the new size. `usable` is the block's usable size if it
 * has been identified, and otherwise 0. */
OUTLINE void *reallocate(kheap_t *heap, void *block, struct call_metadata metadata, size_t align,
                         size_t usable, void *caller)
{
    if (!usable)
        usable = measure_block(heap, block);
    if (!usable) {
        report_misuse(heap, block, caller);
        return NULL;
    }
    struct call_metadata old = trailer_read(block, usable);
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
    if (!moved && shrinks) { /* shrinking never fails */
        moved = block;
        rewrite_metadata(heap, block, usable, metadata);
    }
    if (!moved) {
        observe_resize_failure(heap, old, metadata);
        return NULL;
    }

    if (moved != block) {
        size_t kept = min_size(old.size, metadata.size), drop = (uintptr_t)block - (uintptr_t)moved;
        copy_block(moved, block, kept);
        /* After a slide, the start of the old block may be part of the new one. */
        scrub_bytes(block, slid && drop < kept ? kept - drop : 0, shrinks ? kept : old.size);
    }
    observe_resize(heap, block, old, moved, metadata);
    if (slid) {
        resize_in_place(heap, moved, metadata); /* gives up the surplus */
    } else if (moved != block) {
        /* The free has to look the block up if it may be a page block, or has a guard to check. */
        size_t known = KHEAP_GUARD || usable % PAGE == 0 ? 0 : usable;
        free_slowly(heap, block, caller, known, false);
    } else if (shrinks) {
        give_back_some(heap);
    }
    return moved;
}

/* The body of kheap_resize. A back end may decline to shrink a block, which then holds the new size
 * all the same. */
static bool resize_without_moving(kheap_t *heap, void *block, struct call_metadata metadata,
                                  void *caller)
{
    size_t usable = measure_block(heap, block);
    if (!usable) {
        report_misuse(heap, block, caller);
        return false;
    }
    struct call_metadata old = trailer_read(block, usable);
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

/* Way 1 of a realloc: the block fits the new size, so only its metadata changes. */
INLINE void *refit(kheap_t *heap, void *block, size_t usable, struct call_metadata metadata)
{
    struct call_metadata old = trailer_read(block, usable);
    if (!observe_resize_request(heap, old, &metadata))
        return NULL;
    scrub_bytes(block, metadata.size, old.size);
    rewrite_metadata(heap, block, usable, metadata);
    observe_resize(heap, block, old, block, metadata);
    return block;
}

/* Copies `size` rounded up to whole words. Both blocks have room for that before their trailers. */
INLINE void copy_small_block(void *to, const void *from, size_t size)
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

/* Way 2 of a realloc: the block is so small that copying it is quicker than asking its neighbours
 * for room. All of it happens in the cache, or none. Returns true if *block is now the call's
 * answer, which is NULL if a scope's limit forbids the new size. */
INLINE bool move_small_block(kheap_t *heap, struct cache_use use, void **block,
                             struct found_block *found, struct call_metadata metadata)
{
    (void)heap;
    void *from = *block;
    struct call_metadata old = trailer_read(from, found->usable);
    struct cache_answer answer = {0};
    if (!cache_has_room(use, from, found))
        return false;
    if (!observe_resize_request(heap, old, &metadata)) {
        *block = NULL;
        return true;
    }
    if (!take_from_own_cache(use, metadata, GRAIN, &answer)) {
        observe_resize_failure(heap, old, metadata);
        return false;
    }
    *block = answer.block;
    copy_small_block(answer.block, from, min_size(old.size, metadata.size));
    observe_resize(heap, from, old, answer.block, metadata);
    if (cache_give(from, found))
        cache_settle(use, found->home);
    return true;
}

enum resize_outcome {
    RESIZE_NOT_DONE,
    RESIZE_FITS,     /* way 1 applies, and the caller has yet to take it */
    RESIZE_ANSWERED, /* way 2 has given the call its answer */
};

/* Tries ways 1 and 2 of a realloc. Sets *usable if the cache can identify the block. */
INLINE enum resize_outcome resize_in_cache(kheap_t *heap, void **block,
                                           struct call_metadata metadata, size_t *usable)
{
    struct cache_use use UNCLEARED;
    struct found_block found UNCLEARED;
    enum resize_outcome outcome = RESIZE_NOT_DONE;
    if (unlikely(!heap_enter_cache(heap, &use)))
        return outcome;
    if (likely(cache_find(use, *block, &found))) {
        *usable = found.usable;
        if (fits_as_it_is(found.usable, metadata.size))
            outcome = RESIZE_FITS;
        else if (MOVES_IN_CACHE && min_size(found.usable, metadata.size) <= SMALL_MOVE_MAX &&
                 move_small_block(heap, use, block, &found, metadata))
            outcome = RESIZE_ANSWERED;
    }
    cache_leave(use);
    report_any_damage(heap);
    return outcome;
}

INLINE void *resize(kheap_t *heap, void *block, struct call_metadata metadata, void *caller)
{
    size_t usable = 0;
    enum resize_outcome outcome = resize_in_cache(heap, &block, metadata, &usable);
    if (outcome != RESIZE_NOT_DONE)
        return outcome == RESIZE_FITS ? refit(heap, block, usable, metadata) : block;
    return block ? reallocate(heap, block, metadata, GRAIN, usable, caller)
                 : allocate_aligned(heap, metadata, GRAIN);
}

#endif
