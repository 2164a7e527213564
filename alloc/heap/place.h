/* Finding room for a block: this CPU's cache, then the back end, then more memory, then what the
 * caches and the quarantine are holding back. Callers from outside hold neither the lock nor a
 * claim. */
#ifndef KHEAP_PLACE_H
#define KHEAP_PLACE_H

#include "caches.h"
#include "growth.h"
#include "guard.h"

/* An observer has work to do after the slow path, so the stack frame is one level further out. */
#if OBSERVED
#define OUTLINE_IF_OBSERVED OUTLINE
#define INLINE_IF_OBSERVED INLINE
#else
#define OUTLINE_IF_OBSERVED INLINE
#define INLINE_IF_OBSERVED OUTLINE
#endif

/* A back end is promised a size of at least 1, but hybrid's store needs no such help. */
INLINE size_t gross_size(struct label label)
{
    return TRAILER_SIZE ? label.size + TRAILER_SIZE : label.size + (!BACKEND_SPANS && !label.size);
}

/* What is left to try when the back end has no room. */
enum resort { RESORT_NONE, RESORT_FLUSH, RESORT_GROW };

static void *place_harder(kheap_t *heap, struct label label, size_t align, enum resort resort);

/* These take over the lock from their caller. Every call among them is a jump. */
INLINE void *ask_backend(kheap_t *heap, struct label label, size_t align, enum resort resort)
{
    void *block = backend_alloc(&heap->backend, gross_size(label), align);
    if (unlikely(!block))
        return place_harder(heap, label, align, resort);
    if (TRAILER_SIZE)
        trailer_write(block, backend_size(&heap->backend, block), label);
    heap_unlock(heap);
    return block;
}

/* Apart, so that the usual alignments do not pay for its stack frame. */
OUTLINE void *place_overaligned(kheap_t *heap, struct label label, size_t align, enum resort resort)
{
    if (align <= GRAIN)
        __builtin_unreachable();
    return ask_backend(heap, label, align, resort);
}

OUTLINE void *place_locked(kheap_t *heap, struct label label, size_t align, enum resort resort)
{
    return unlikely(align > GRAIN) ? place_overaligned(heap, label, align, resort)
                                   : ask_backend(heap, label, align, resort);
}

INLINE void flush(kheap_t *heap, void *caller)
{
    caches_flush(heap);
    heap_lock(heap);
    guard_flush(heap, caller);
    heap_unlock(heap);
}

/* New memory is used before the lock is dropped, so no other hart can have it first. */
OUTLINE COLD void *place_by_growing(kheap_t *heap, struct label label, size_t align)
{
    if (grow(heap, backend_need(&heap->backend, gross_size(label), align)))
        return place_locked(heap, label, align, RESORT_FLUSH);
    return place_harder(heap, label, align, RESORT_FLUSH);
}

/* Also takes over the lock. */
OUTLINE void *place_harder(kheap_t *heap, struct label label, size_t align, enum resort resort)
{
    if (resort == RESORT_GROW && heap->config.grow)
        return place_by_growing(heap, label, align);
    heap_unlock(heap);
    if (resort == RESORT_NONE) {
        void *block = NULL;
        return fits_slot(label, align) && caches_steal(heap, label, &block) ? block : NULL;
    }
    flush(heap, guard_caller(label));
    heap_lock(heap);
    return place_locked(heap, label, align, RESORT_NONE);
}

INLINE_IF_OBSERVED void *place_block(kheap_t *heap, struct label label, size_t align)
{
    if (unlikely(label.size >= REQUEST_MAX))
        return NULL;
    heap_lock(heap);
    if (is_due(&heap->fail_allocation)) {
        heap_unlock(heap);
        return NULL;
    }
    while (backend_wants_page(&heap->backend, gross_size(label), align) && grow(heap, REGION_MIN))
        continue;
    return place_locked(heap, label, align, RESORT_GROW);
}

/* With KHEAP_SMP a size without a span takes the lock at every call, which is worth growing for. */
OUTLINE void *place_in_new_span(kheap_t *heap, struct label label)
{
    void *block = NULL;
    enum opening opening = caches_open_span(heap, label, &block);
    if (KHEAP_SMP && opening == OPENING_NO_ROOM) {
        heap_lock(heap);
        bool may_grow = heap->can_grow && !heap->fail_allocation && !heap->fail_growth;
        if (may_grow && !grow(heap, backend_need(&heap->backend, gross_size(label), GRAIN)))
            return place_locked(heap, label, GRAIN, RESORT_FLUSH);
        heap_unlock(heap);
        if (may_grow)
            opening = caches_open_span(heap, label, &block);
    }
    return opening == OPENING_DONE ? block : place_block(heap, label, GRAIN);
}

OUTLINE void *place_small(kheap_t *heap, struct label label)
{
    void *block = NULL;
    enum refill refill = caches_refill(heap, label, &block);
    if (refill == REFILL_DONE)
        return block;
    return refill == REFILL_BY_NEW_SPAN ? place_in_new_span(heap, label)
                                        : place_block(heap, label, GRAIN);
}

INLINE bool place_quickly(kheap_t *heap, struct label label, size_t align, void **block)
{
    (void)heap, (void)label, (void)align, (void)block;
    return likely(fits_slot(label, align)) && caches_take(heap, label, block);
}

INLINE void *place_slowly(kheap_t *heap, struct label label, size_t align)
{
    return fits_slot(label, align) ? place_small(heap, label) : place_block(heap, label, align);
}

INLINE void *place(kheap_t *heap, struct label label, size_t align)
{
    void *block;
    return place_quickly(heap, label, align, &block) ? block : place_slowly(heap, label, align);
}

#endif
