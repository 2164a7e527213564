/* Everything that walks the heap: statistics, the check, and finding out what a bad call did. */
#ifndef KHEAP_SURVEY_H
#define KHEAP_SURVEY_H

#include "../observe/observe.h"
#include "../supply/reclaim.h"
#include "identify.h"

typedef void user_visit_fn(void *context, void *start, size_t size, bool live);

struct survey {
    struct walk walk;
    kheap_t *heap;
    kheap_stats_t stats;
    kheap_fault_t fault;
    const void *suspect; /* where a check has failed; NULL for the heap's own state */
    const void *latest;  /* that was visited */
    size_t latest_size;
    user_visit_fn *user_visit; /* or NULL */
    void *user_context;
};

OUTLINE COLD void survey_init(struct survey *survey, kheap_t *heap, visit_fn *visit)
{
    *survey = (struct survey){.walk.visit = visit, .heap = heap};
}

/* Whether what is idle can be merged. That writes through links, which may be damaged. The caller
 * holds the lock. */
COLD static bool can_merge_all_idle(kheap_t *heap)
{
    if (!CORE_IS_FAST || heap_has_panicked(heap) || !caches_can_drain(&heap->caches, &heap->core))
        return false;
    return backend_can_merge_idle(&heap->core.backend);
}

/* Takes back all that is idle and within reach, if that is safe. The caller holds the lock. */
COLD static void merge_all_idle(kheap_t *heap)
{
    if (!can_merge_all_idle(heap))
        return;
    for (size_t cpu = 0; CACHES_HAVE_LOCKS && cpu < CPU_COUNT; cpu++)
        caches_drain_cpu(&heap->caches, &heap->core, cpu, &(budget_t){PTRDIFF_MAX});
    merge_idle(heap, PTRDIFF_MAX);
}

/* Counts the block, and notes the first that the guard finds damaged. */
COLD static void count_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct survey *survey = CONTAINER_OF(walk, struct survey, walk);
    kheap_t *heap = survey->heap;
    note_suspect(&heap->core.backend, survey->latest = start);
    survey->latest_size = size;
    if (live && core_is_record(&heap->core, start, size))
        return;
    live = live && !is_cached(heap, start, size);
    if (live) {
        struct verdict verdict = guard_judge(heap, start, size);
        /* With caches, another CPU may be about to label it. */
        if (!CPU_CACHES && !verdict.damage && !verdict.freed &&
            !observe_is_plausible(heap, trailer_read(start, size), size))
            verdict.damage = KHEAP_FAULT_OVERFLOW;
        if (verdict.damage && !survey->fault.kind)
            survey->fault =
                (kheap_fault_t){verdict.damage, start, verdict.size, NULL, verdict.allocated_by};
        if ((live = !verdict.freed))
            size = KHEAP_GUARD || verdict.damage ? verdict.size : trailer_glance(start, size).size;
    }
    if (live) {
        survey->stats.blocks++;
        survey->stats.used += size;
    } else {
        survey->stats.free += size;
        if (!survey->stats.free_blocks++ || size < survey->stats.smallest)
            survey->stats.smallest = size;
    }
    if (survey->user_visit) {
        unchecked_end();
        survey->user_visit(survey->user_context, start, size, live);
        unchecked_begin();
    }
}

/* The most that an allocation could be given without growth. The caller holds the lock. */
HELPER size_t largest_request(kheap_t *heap)
{
    return min_size(without_trailer(core_largest(&heap->core)), REQUEST_MAX - 1);
}

/* Adds the figures that need no visit, and drops the lock. */
COLD static void survey_finish(struct survey *survey, bool intact)
{
    kheap_t *heap = survey->heap;
    struct core *core = &heap->core;
    if (intact) {
        survey->stats.largest = largest_request(heap);
        survey->stats.regions =
            core_regions(core)->count + (HAS_PAGE_BLOCKS ? core->page_blocks.count : 0);
    }
    survey->stats.total = core_total(core);
    survey->stats.locks = core->lock.turns;
    survey->suspect = core_regions(core)->suspect;
    heap_unlock(heap);
}

INLINE bool can_be_locked(kheap_t *heap)
{
    return heap->self_seal == scatter((uintptr_t)heap) && lock_is_plausible(&heap->core.lock);
}

/* Fills in a fresh survey, and returns whether the heap's own records are sound. With
 * `merges_idle`, what is idle is taken back first, so that the largest block is as large as it can
 * be. */
COLD static bool survey_heap(struct survey *survey, bool merges_idle)
{
    kheap_t *heap = survey->heap;
    struct core *core = &heap->core;
    if (!can_be_locked(heap))
        return false;

    heap_lock(heap);
    bool intact = !CORE_IS_FAST || regions_check(core_regions(core));
    if (intact && merges_idle)
        merge_all_idle(heap);
    intact = intact && caches_check(&heap->caches, core) && core_walk(core, &survey->walk);
    if (intact)
        note_suspect(&core->backend, NULL);
    intact = intact && backend_check(&core->backend, &survey->walk);
    if (KHEAP_HARDEN && intact && !merges_idle && defence_of(&core->backend)->reported) {
        note_suspect(&core->backend,
                     defence_of(&core->backend)->reported); /* what it cost looks live */
        intact = false;
    }
    survey_finish(survey, intact);
    return intact;
}

/* As survey_heap, from the back end's free lists alone. If they may be damaged it returns false,
 * and has counted nothing. */
COLD static bool survey_free_lists(struct survey *survey)
{
    kheap_t *heap = survey->heap;
    struct core *core = &heap->core;
    if (!can_be_locked(heap))
        return false;
    heap_lock(heap);
    if (!regions_check(core_regions(core)) || !core_check_page_blocks(core) ||
        !backend_check(&core->backend, &(struct walk){.tally = WALK_NOT_MADE})) {
        heap_unlock(heap);
        return false;
    }
    merge_all_idle(heap);
    backend_visit_free(&heap->core.backend, 0, &survey->walk);
    backend_visit_free_slots(&heap->core.backend, &survey->walk);
    core_visit_idle_page_blocks(&heap->core, &survey->walk);
    survey_finish(survey, true);
    return true;
}

#endif
