/* The calls of kheap_log.h that deal in numbers. Those that write text are in log/. */
#include "../include/kheap_log.h"
#include "scopes.h"

#if TOTALLED
static size_t live_blocks(struct observers *observers)
{
#if KHEAP_SITES
    size_t blocks = 0;
    for (size_t site = 0; site <= observers->sites.mask; site++)
        blocks += shared_load(&observers->sites.table[site].blocks, relaxed);
    return blocks;
#else
    size_t frees = shared_load(&observers->events.frees, relaxed);
    return shared_load(&observers->events.allocs, relaxed) - frees;
#endif
}

void kheap_totals(kheap_t *heap, kheap_totals_t *out)
{
    struct totals *totals = &observers_of(heap)->totals;
    out->blocks = live_blocks(observers_of(heap));
    observers_enter_section(heap);
    out->bytes = shared_load(&totals->bytes, relaxed);
    out->peak = max_size(shared_load(&totals->peak, relaxed), out->bytes);
    out->allocated = (uint64_t)shared_load(&totals->laps, relaxed) << 32;
    out->allocated += shared_load(&totals->allocated, relaxed);
    observers_leave_section(heap);
    out->freed = out->allocated > out->bytes ? out->allocated - out->bytes : 0;
}
#endif

void kheap_reset_peak(kheap_t *heap)
{
    struct observers *observers = observers_of(heap);
    observers_lock(heap);
#if TOTALLED
    shared_store(&observers->totals.peak, shared_load(&observers->totals.bytes, relaxed), relaxed);
#endif
#if KHEAP_SCOPES
    for (size_t index = 0; index < observers->scopes.capacity; index++) {
        struct scope *scope = &observers->scopes.table[index];
        shared_store(&scope->peak, scope_tally_read(&scope->bytes), relaxed);
    }
#endif
    observers_unlock(heap);
}
