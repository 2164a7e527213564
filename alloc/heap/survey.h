/* Everything that walks the heap: statistics, the check, and finding out what a bad call did. */
#ifndef KHEAP_SURVEY_H
#define KHEAP_SURVEY_H

#include "caches.h"
#include "guard.h"

struct survey {
    struct walk walk;
    kheap_t *heap;
    kheap_stats_t stats;
    kheap_fault_t fault;
};

OUTLINE COLD void survey_init(struct survey *survey, kheap_t *heap, visit_fn *visit)
{
    *survey = (struct survey){.walk.visit = visit, .heap = heap};
}

/* The caller has stilled the heap. False if it is damaged. */
COLD static bool walk_heap(struct survey *survey)
{
    kheap_t *heap = survey->heap;
    if (heap->extents_seal != ~(uintptr_t)heap->extents || !extents_are_sealed(heap->extents))
        return false;
    for (struct extent *extent = extents_from(heap->extents, NULL); extent;
         extent = extents_after(heap->extents, extent)) {
        survey->stats.regions++;
        if (!backend_walk(&heap->backend, &extent->region, &survey->walk))
            return false;
    }
    return true;
}

/* Counts the block, and notes the first that the guard finds damaged. */
COLD static void count_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct survey *survey = CONTAINER_OF(walk, struct survey, walk);
    if (live) {
        struct verdict verdict = guard_judge(survey->heap, start, size);
        if (verdict.damage && !survey->fault.kind)
            survey->fault =
                (kheap_fault_t){verdict.damage, start, verdict.size, NULL, verdict.allocated_by};
        if (!verdict.freed) {
            survey->stats.blocks++;
            survey->stats.used += trailer_read(start, size).size;
            return;
        }
    }
    survey->stats.free += size;
}

/* Fills in a fresh survey, and returns whether the heap's own records are sound. */
COLD static bool survey_heap(kheap_t *heap, struct survey *survey)
{
    survey_init(survey, heap, count_block);
    if (heap->self_seal != scatter((uintptr_t)heap))
        return false;

    struct stillness stillness;
    still_heap(heap, &stillness);
    windows_close_all(&heap->windows); /* they have no seal */
    bool sound =
        walk_heap(survey) && backend_check(&heap->backend, &survey->walk) && caches_check(heap);
    if (sound) {
        size_t largest = max_size(backend_largest(&heap->backend), caches_largest(heap));
        survey->stats.largest =
            min_size(max_size(largest, TRAILER_SIZE) - TRAILER_SIZE, REQUEST_MAX - 1);
    }
    survey->stats.total = heap->total;
    survey->stats.locks = KHEAP_SMP ? shared_load(&heap->lock.serving, relaxed) : 0;
    stir_heap(heap, &stillness);
    return sound;
}

COLD static void blame_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct survey *survey = CONTAINER_OF(walk, struct survey, walk);
    kheap_fault_t *fault = &survey->fault;
    size_t offset = (uintptr_t)fault->address - (uintptr_t)start;
    if (offset >= size)
        return;
    fault->size = size;
    if (!live) {
        fault->kind = offset % GRAIN ? KHEAP_FAULT_BAD_POINTER : KHEAP_FAULT_DOUBLE_FREE;
        return;
    }
    struct verdict verdict = guard_judge(survey->heap, start, size);
    fault->size = verdict.size;
    fault->allocated_by = verdict.allocated_by;
    if (offset)
        fault->kind = KHEAP_FAULT_BAD_POINTER;
    else /* sound after all: another hart has been given it since the faulty call looked */
        fault->kind = verdict.damage && !verdict.freed ? verdict.damage : KHEAP_FAULT_DOUBLE_FREE;
}

/* Reports a call on something that is no sound, live block. The fast paths know only that much;
 * a walk finds what lies at the address. */
COLD static void report_misuse(kheap_t *heap, const void *block, void *caller)
{
    struct survey survey;
    survey_init(&survey, heap, blame_block);
    survey.fault.address = (void *)(uintptr_t)block;
    survey.fault.caller = caller;

    struct stillness stillness;
    still_heap(heap, &stillness);
    struct region *region = search_regions(heap, block);
    bool sound = !region || backend_walk(&heap->backend, region, &survey.walk);
    stir_heap(heap, &stillness);

    if (!survey.fault.kind)
        survey.fault.kind = sound ? KHEAP_FAULT_BAD_POINTER : KHEAP_FAULT_CORRUPTION;
    raise_fault(heap, &survey.fault);
}

#endif
