/* The steps that take back memory which is freed but idle. Each goes on where the last one stopped,
 * in this call or an earlier one. Unless it says otherwise, the caller holds the lock. */
#ifndef KHEAP_RECLAIM_H
#define KHEAP_RECLAIM_H

#include "../guard/guard.h"
#include "request.h"

/* A cache gets as many steps as it could need, lest a CPU that goes on filling it hold another up.
 */
#define STEPS_PER_CACHE (DRAIN_COST_MAX / BUDGET_PER_STEP + 1)

/* Empties this CPU's cache, and merges what the back end keeps idle. Returns whether that made any
 * moves. */
COLD static bool merge_idle(kheap_t *heap, budget_t most)
{
    (void)heap;
    budget_t budget = most;
    caches_drain_cpu(&heap->caches, &heap->core, this_cpu(), &budget);
    backend_merge_idle(&heap->core.backend, &budget);
    return budget != most;
}

/* Empties this CPU's cache in as many steps as it takes. The caller does not hold the lock. */
COLD static void flush_idle(kheap_t *heap)
{
    for (bool merged = CORE_IS_FAST; merged;) {
        heap_lock(heap);
        merged = merge_idle(heap, BUDGET_PER_STEP);
        heap_unlock(heap);
    }
}

/* With the linked port: one step of emptying every CPU's cache. *turn starts at 0. False once all
 * have had their turns. */
COLD static bool drain_next_cache(kheap_t *heap, size_t *turn)
{
    (void)heap;
    while (CACHES_HAVE_LOCKS && *turn < CPU_COUNT * STEPS_PER_CACHE) {
        size_t cpu = *turn / STEPS_PER_CACHE;
        budget_t budget = BUDGET_PER_STEP;
        caches_drain_cpu(&heap->caches, &heap->core, cpu, &budget);
        *turn = budget > 0 ? (cpu + 1) * STEPS_PER_CACHE : *turn + 1;
        if (budget != BUDGET_PER_STEP)
            return true;
    }
    return false;
}

/* The guard may raise a fault, so the lock is dropped meanwhile. */
COLD static bool drain_quarantine(kheap_t *heap, struct search *search)
{
    if (!KHEAP_GUARD || search->has_drained_quarantine)
        return false;
    heap_unlock(heap);
    guard_drain(heap, true, guard_caller(search->request->metadata));
    heap_lock(heap);
    return search->has_drained_quarantine = true;
}

#endif
