/* The structure of a heap, which lies at the start of the memory that it was created in; and its
 * lock, which every layer above this one takes through heap_lock and heap_unlock. */
#ifndef KHEAP_STATE_H
#define KHEAP_STATE_H

#include "../cache/caches.h"
#include "../core/sweep.h"
#include "../observe/observers.h"
#include "quarantine.h"

_Static_assert(KHEAP_GUARD || !KHEAP_POISON, "KHEAP_POISON needs KHEAP_GUARD");

struct kheap {
#if OBSERVED
    struct observers observers; /* must come first: see observers_of */
#endif
#if CORE_IS_FAST
    struct caches caches;
#endif

    /* These never change after kheap_create. `self_seal` is a hash of the heap's address, which
     * kheap_check tests before it trusts the lock. */
    kheap_config_t config;
    size_t self_seal;

    /* The core's lock guards these. */
    _Alignas(CACHE_LINE) struct core core;
#if KHEAP_GUARD
    struct quarantine quarantine;
#endif
};

/* The return address of the public call. It is valid in a public function, or in one that is always
 * inlined into it. */
#define CALLER __builtin_return_address(0)

INLINE void heap_lock(kheap_t *heap)
{
    lock_take(&heap->core.lock, &heap->config);
    unchecked_begin();
}

/* After kheap_panic the heap may be in the middle of a change. So no call merges idle blocks, and a
 * broken seal is no longer a fault. */
#define heap_has_panicked(heap) ((heap)->core.lock.is_broken)

/* Passes a fault to the `on_fault` hook, or traps if there is none. The caller does not hold the
 * lock. */
COLD static void raise_fault(kheap_t *heap, const kheap_fault_t *fault)
{
    if (!heap->config.on_fault)
        __builtin_trap();
    heap->config.on_fault(heap->config.context, fault);
}

OUTLINE COLD void unlock_and_report_damage(kheap_t *heap)
{
    struct defence *defence = defence_of(&heap->core.backend);
    void *block = (void *)shared_load(&defence->damage, relaxed);
    defence->reported = block;
    defence_note(defence, NULL);
    lock_drop(&heap->core.lock);
    if (!heap_has_panicked(heap))
        raise_fault(heap, &(kheap_fault_t){.kind = KHEAP_FAULT_CORRUPTION, .address = block});
}

/* Damage that was noted while the lock was held becomes a fault here, as a hook may now run. */
INLINE void heap_unlock(kheap_t *heap)
{
    unchecked_end();
    if (defence_has_note(defence_of(&heap->core.backend)))
        unlock_and_report_damage(heap);
    else
        lock_drop(&heap->core.lock);
}

#define heap_enter_cache(heap, use) cache_enter(&(heap)->caches, &(heap)->core, use)

/* Reports damage that the fast path has met. Only with one CPU can it meet any without going on to
 * the lock, as it then frees into spans and the store. */
INLINE void report_any_damage(kheap_t *heap)
{
    if (!CPU_CACHES && defence_has_note(defence_of(&heap->core.backend))) {
        heap_lock(heap);
        heap_unlock(heap);
    }
}

#endif
