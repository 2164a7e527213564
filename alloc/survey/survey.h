/* A survey is one walk over every block of the heap, with the lock held. The statistics, kheap_walk
 * and kheap_check are all made from it. The heap may be damaged, so each structure is checked
 * before the survey relies on it. */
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
    const void *latest;  /* the block that was visited last */
    size_t latest_size;
    user_visit_fn *user_visit; /* kheap_walk's visitor, or NULL */
    void *user_context;
};

OUTLINE COLD void survey_init(struct survey *survey, kheap_t *heap, visit_fn *visit)
{
    *survey = (struct survey){.walk.visit = visit, .heap = heap};
}

/* Whether it is safe to merge the idle blocks, which writes through links that may be damaged. The
 * caller holds the lock. */
COLD static bool can_merge_all_idle(kheap_t *heap)
{
    if (!CORE_IS_FAST || heap_has_panicked(heap) || !caches_can_drain(&heap->caches, &heap->core))
        return false;
    return backend_can_merge_idle(&heap->core.backend);
}

/* Merges all idle blocks that are within reach, if that is safe. The caller holds the lock. */
COLD static void merge_all_idle(kheap_t *heap)
{
    if (!can_merge_all_idle(heap))
        return;
    for (size_t cpu = 0; CACHES_HAVE_LOCKS && cpu < CPU_COUNT; cpu++)
        caches_drain_cpu(&heap->caches, &heap->core, cpu, &(budget_t){PTRDIFF_MAX});
    merge_idle(heap, PTRDIFF_MAX);
}

/* The survey's visitor. It counts a block as the program sees it, so a cached or quarantined one is
 * free. The first block whose trailer is damaged becomes the survey's fault. */
COLD static void count_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct survey *survey = CONTAINER_OF(walk, struct survey, walk);
    kheap_t *heap = survey->heap;
    note_suspect(&heap->core.backend, start);
    survey->latest = start;
    survey->latest_size = size;
    if (live && core_is_record(&heap->core, start, size))
        return;
    live = live && !is_cached(heap, start, size);
    if (live) {
        struct verdict verdict = guard_judge(heap, start, size);
        /* With many CPUs the metadata proves nothing: another CPU may be about to write it. */
        if (!CPU_CACHES && !verdict.damage && !verdict.freed &&
            !observe_is_plausible(heap, trailer_read(start, size), size))
            verdict.damage = KHEAP_FAULT_OVERFLOW;
        if (verdict.damage && !survey->fault.kind)
            survey->fault =
                (kheap_fault_t){verdict.damage, start, verdict.size, NULL, verdict.allocated_by};
        live = !verdict.freed;
        if (live)
            size = KHEAP_GUARD || verdict.damage ? verdict.size : trailer_glance(start, size).size;
    }
    if (live) {
        survey->stats.blocks++;
        survey->stats.used += size;
    } else {
        survey->stats.free += size;
        if (!survey->stats.free_blocks || size < survey->stats.smallest)
            survey->stats.smallest = size;
        survey->stats.free_blocks++;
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

/* Ends a survey: adds the figures that need no walk, and drops the lock. */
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

/* False if the heap's own state has been overwritten, so that taking its lock might hang. */
INLINE bool can_be_locked(kheap_t *heap)
{
    return heap->self_seal == scatter((uintptr_t)heap) && lock_is_plausible(&heap->core.lock);
}

/* Fills in a fresh survey, and returns whether the heap's own records are intact. A survey for
 * statistics `merges_idle` blocks first, so that the largest free block is as large as it can be.
 * Any other is a check, and also fails if damage has been reported earlier. */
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

    /* Blocks that were put out of use after damage look live, so the walk does not find them. */
    void *reported = defence_reported(defence_of(&core->backend));
    if (intact && !merges_idle && reported) {
        note_suspect(&core->backend, reported);
        intact = false;
    }
    survey_finish(survey, intact);
    return intact;
}

/* A quicker survey of the free blocks alone, from the back end's free lists. If those may be
 * damaged, it counts nothing and returns false. */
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
