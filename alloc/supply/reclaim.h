/* Taking back idle memory: blocks that the program has freed, but that wait in a cache, in an empty
 * span or in the guard's quarantine, and so have not merged with their neighbours. Each step goes
 * on where the last one stopped, in this call or an earlier one. The caller holds the lock unless a
 * comment says otherwise. */
#ifndef KHEAP_RECLAIM_H
#define KHEAP_RECLAIM_H

#include "../guard/guard.h"
#include "request.h"

/* Another CPU's cache gets only as many steps as a full one needs. Without that limit, a CPU that
 * keeps filling its cache could hold this one up for ever. */
#define STEPS_PER_CACHE (DRAIN_COST_MAX / BUDGET_PER_STEP + 1)

/* Drains this CPU's cache and merges what the back end keeps idle, for at most `most` work units.
 * Returns false if there was nothing to do. */
COLD static bool merge_idle(kheap_t *heap, budget_t most)
{
    (void)heap;
    budget_t budget = most;
    caches_drain_cpu(&heap->caches, &heap->core, this_cpu(), &budget);
    backend_merge_idle(&heap->core.backend, &budget);
    return budget != most;
}

/* Repeats merge_idle until it has nothing left to do. The caller does not hold the lock. */
COLD static void flush_idle(kheap_t *heap)
{
    for (bool has_merged = CORE_IS_FAST; has_merged;) {
        heap_lock(heap);
        has_merged = merge_idle(heap, BUDGET_PER_STEP);
        heap_unlock(heap);
    }
}

/* Makes one step of draining every CPU's cache, which only the linked port allows. A cache that
 * stays busy is skipped. *turn starts at 0, and keeps the place between steps. Returns false once
 * every cache has had its turn. */
COLD static bool drain_next_cache(kheap_t *heap, size_t *turn)
{
    (void)heap;
    while (CACHES_HAVE_LOCKS && *turn < CPU_COUNT * STEPS_PER_CACHE) {
        size_t cpu = *turn / STEPS_PER_CACHE;
        budget_t budget = BUDGET_PER_STEP;
        caches_drain_cpu(&heap->caches, &heap->core, cpu, &budget);
        bool is_finished = budget > 0;
        *turn = is_finished ? (cpu + 1) * STEPS_PER_CACHE : *turn + 1;
        if (budget != BUDGET_PER_STEP)
            return true;
    }
    return false;
}

/* Frees all that the guard holds back, once for each search. The guard may raise a fault, so the
 * lock is dropped meanwhile. */
COLD static bool drain_quarantine(kheap_t *heap, struct supply_search *search)
{
    if (!KHEAP_GUARD || search->has_drained_quarantine)
        return false;
    heap_unlock(heap);
    guard_drain(heap, true, guard_caller(search->request->metadata));
    heap_lock(heap);
    search->has_drained_quarantine = true;
    return true;
}

#endif
