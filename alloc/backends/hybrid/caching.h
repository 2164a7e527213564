/* The one way in which the number of CPUs matters to hybrid: whether slots pass through caches.
 *
 * With one CPU, the fast path takes a slot straight from its span and gives it straight back. With
 * many, spans belong to the heap's lock, and each CPU's cache moves slots and buffers to and from
 * hybrid in batches. Everything that follows from that choice is named here. */
#ifndef KHEAP_HYBRID_CACHING_H
#define KHEAP_HYBRID_CACHING_H

#include "spans.h"

#define SLOTS_PASS_THROUGH_CACHES MANY_CPUS

/* This many empty spans stay open, or *parked*, so that a block that comes and goes does not open
 * and close a span each time. Where slots pass through caches, the caches prevent that already. */
#define PARKED_SPANS (SLOTS_PASS_THROUGH_CACHES ? 0 : 24)

INLINE bool span_is_parked(const struct span *span)
{
    return PARKED_SPANS && span->parked;
}

/* Returns whether the fast path can see that a slot is the latest that was freed to its span. A
 * cache runs without the lock, so it may not read the span's list, and tests its own instead. */
INLINE bool slot_was_just_freed(const struct span *span, const void *slot)
{
    return !SLOTS_PASS_THROUGH_CACHES && leads_list(span->free, slot);
}

/* These two are always inlined, so that even an unoptimised build for one CPU drops the batches. */
ALWAYS_INLINE bool is_batched_slot(size_t usable)
{
    return SLOTS_PASS_THROUGH_CACHES && is_small_slot(usable);
}

ALWAYS_INLINE bool is_batched_buffer(const void *block, size_t usable)
{
    return SLOTS_PASS_THROUGH_CACHES && is_buffer_size(usable) && !padding(block, usable);
}

#endif
