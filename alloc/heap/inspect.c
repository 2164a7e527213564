/* The calls of kheap.h that look at the heap. */
#include "../survey/survey.h"

bool kheap_owns(kheap_t *heap, const void *address)
{
    heap_lock(heap);
    bool owns = core_overlaps(&heap->core, address, 1);
    heap_unlock(heap);
    return owns;
}

/* Takes the lock for a call that reads the count of free bytes. That count leaves idle blocks out.
 * With one CPU there are few enough of them to merge first, within the time bound. */
COLD static void lock_for_counting(kheap_t *heap)
{
    heap_lock(heap);
    if (CPU_CACHES || !can_merge_all_idle(heap))
        return;
    heap_unlock(heap);
    flush_idle(heap);
    heap_lock(heap);
}

COLD void kheap_usage(kheap_t *heap, kheap_usage_t *out)
{
    struct core *core = &heap->core;
    lock_for_counting(heap);
    size_t free = backend_free_bytes(&core->backend);
    *out = (kheap_usage_t){core_total(core), free + core->page_blocks.idle_bytes,
                           min_size(core->least_free, free)};
    heap_unlock(heap);
}

COLD void kheap_usage_reset(kheap_t *heap)
{
    lock_for_counting(heap);
    core_reset_low_water(&heap->core);
    heap_unlock(heap);
}

COLD size_t kheap_largest(kheap_t *heap)
{
    lock_for_counting(heap);
    size_t largest = largest_request(heap);
    heap_unlock(heap);
    return largest;
}

COLD void kheap_stats(kheap_t *heap, kheap_stats_t *out)
{
    struct survey survey;
    survey_init(&survey, heap, count_block);
    survey_heap(&survey, true);
    *out = survey.stats;
}

/* The quick way needs a back end that can visit its free lists. With the guard it would miss the
 * blocks in quarantine, which count as free but are on no such list. */
COLD void kheap_stats_of_free(kheap_t *heap, kheap_stats_t *out)
{
    struct survey survey;
    survey_init(&survey, heap, count_block);
    if (!BACKEND_RESHAPES || KHEAP_GUARD || !survey_free_lists(&survey))
        survey_heap(&survey, true);
    *out = survey.stats;
    out->used = out->blocks = 0;
}

COLD bool kheap_walk(kheap_t *heap, user_visit_fn *visit, void *context)
{
    struct survey survey;
    survey_init(&survey, heap, count_block);
    survey.user_visit = visit;
    survey.user_context = context;
    return survey_heap(&survey, false) && !survey.fault.kind;
}

COLD bool kheap_check(kheap_t *heap)
{
    struct survey survey;
    survey_init(&survey, heap, count_block);
    bool intact = survey_heap(&survey, false);
    if (!KHEAP_GUARD || !survey.fault.kind)
        return intact && !(TRAILER_SIZE && survey.fault.kind);
    survey.fault.caller = CALLER;
    if (heap->config.on_fault)
        raise_fault(heap, &survey.fault);
    return false;
}

COLD bool kheap_find_damage(kheap_t *heap, kheap_fault_t *out)
{
    struct survey survey;
    survey_init(&survey, heap, count_block);
    if (!survey_heap(&survey, false) && !survey.fault.kind) {
        survey.fault.kind = KHEAP_FAULT_CORRUPTION;
        survey.fault.address = survey.suspect ? (void *)(uintptr_t)survey.suspect : heap;
        survey.fault.size = survey.suspect == survey.latest ? survey.latest_size : 0;
    }
    survey.fault.caller = CALLER;
    if (survey.fault.kind)
        *out = survey.fault;
    return survey.fault.kind;
}

COLD void kheap_panic(kheap_t *heap)
{
    lock_break(&heap->core.lock);
#if OBSERVED
    lock_break(&observers_of(heap)->lock);
#endif
}
