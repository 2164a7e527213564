/* Counting the live bytes of the whole heap. All harts share one counter, so the peak is exact. */
#ifndef KHEAP_OBSERVE_TOTALS_H
#define KHEAP_OBSERVE_TOTALS_H

#include "observers.h"

#if TOTALLED

/* Counts a resize or, with an `old_size` of 0, a new block. */
INLINE void totals_resize(kheap_t *heap, size_t old_size, size_t size)
{
    struct totals *totals = &observers_of(heap)->totals;
    size_t allocated = shared_add(&totals->allocated, size, relaxed);
    if (WORD_BITS < 64 && unlikely(allocated + size < allocated))
        shared_add(&totals->laps, 1, relaxed);
    size_t change = size - old_size; /* wraps around if the block shrinks */
    shared_raise(&totals->peak, shared_add(&totals->bytes, change, relaxed) + change);
}

INLINE void totals_free(kheap_t *heap, size_t size)
{
    shared_add(&observers_of(heap)->totals.bytes, -size, relaxed);
}

#else

#define totals_resize(heap, old_size, size) ((void)0)
#define totals_free(heap, size) ((void)0)

#endif
#endif
