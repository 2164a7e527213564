/* Finding room for a block: this CPU's cache, then the back end, then more memory, then what the
 * caches and the quarantine are holding back. The caller holds neither the lock nor a claim. */
#ifndef KHEAP_PLACE_H
#define KHEAP_PLACE_H

#include "caches.h"
#include "growth.h"
#include "guard.h"

INLINE size_t gross_size(struct label label)
{
    return TRAILER_SIZE ? label.size + TRAILER_SIZE : label.size + !label.size;
}

/* The caller holds the lock. */
INLINE void *take_block(kheap_t *heap, struct label label, size_t align)
{
    void *block = backend_alloc(&heap->backend, gross_size(label), align);
    if (TRAILER_SIZE && block)
        trailer_write(block, backend_size(&heap->backend, block), label);
    return block;
}

OUTLINE void *retake_block(kheap_t *heap, struct label label, size_t align)
{
    return take_block(heap, label, align);
}

INLINE void flush(kheap_t *heap, void *caller)
{
    caches_flush(heap);
    heap_lock(heap);
    guard_flush(heap, caller);
    heap_unlock(heap);
}

/* New memory is used before the lock is dropped, so no other hart can take it first. */
OUTLINE void *place_harder(kheap_t *heap, struct label label, size_t align)
{
    void *block = NULL;
    heap_lock(heap);
    if (heap->config.grow && grow(heap, backend_need(&heap->backend, gross_size(label), align)))
        block = retake_block(heap, label, align);
    heap_unlock(heap);
    if (block)
        return block;

    flush(heap, guard_caller(label));
    heap_lock(heap);
    block = retake_block(heap, label, align);
    heap_unlock(heap);
    if (!block && fits_slot(label, align) && !caches_steal(heap, label, &block))
        return NULL;
    return block;
}

OUTLINE void *place_block(kheap_t *heap, struct label label, size_t align)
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
    void *block = take_block(heap, label, align);
    heap_unlock(heap);
    return likely(block) ? block : place_harder(heap, label, align);
}

OUTLINE void *place_small(kheap_t *heap, struct label label)
{
    void *block = NULL;
    return caches_refill(heap, label, &block) ? block : place_block(heap, label, GRAIN);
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

#endif
