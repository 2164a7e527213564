/* Finding out what a call did wrong, and reporting that as a fault. */
#ifndef KHEAP_MISUSE_H
#define KHEAP_MISUSE_H

#include "survey.h"

/* A visitor that fills in the survey's fault from the block that holds the fault's address. */
COLD static void blame_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct survey *survey = CONTAINER_OF(walk, struct survey, walk);
    kheap_fault_t *fault = &survey->fault;
    size_t offset = (uintptr_t)fault->address - (uintptr_t)start;
    if (offset >= size || (live && core_is_record(&survey->heap->core, start, size)))
        return;
    fault->size = size;
    if (!live || is_cached(survey->heap, start, size)) {
        fault->kind = offset % GRAIN ? KHEAP_FAULT_BAD_POINTER : KHEAP_FAULT_DOUBLE_FREE;
        return;
    }
    struct verdict verdict = guard_judge(survey->heap, start, size);
    fault->size = verdict.size;
    fault->allocated_by = verdict.allocated_by;
    if (offset)
        fault->kind = KHEAP_FAULT_BAD_POINTER;
    else /* damaged or freed, says the guard; if neither, another CPU has been given it since */
        fault->kind = verdict.damage && !verdict.freed ? verdict.damage : KHEAP_FAULT_DOUBLE_FREE;
}

/* Reports a call that was passed something other than a live, undamaged block. The fast paths know
 * no more than that, so this walks the address's region to see what lies there. The caller does not
 * hold the lock. */
COLD static void report_misuse(kheap_t *heap, const void *block, void *caller)
{
    struct survey survey;
    survey_init(&survey, heap, blame_block);
    survey.fault.address = (void *)(uintptr_t)block;
    survey.fault.caller = caller;

    heap_lock(heap);
    struct region_record *record = core_record_of(&heap->core, block);
    bool intact = !record || core_walk_record(&heap->core, record, &survey.walk);
    heap_unlock(heap);

    /* The walk met no block at the address. If that is in the heap and aligned, a block was
     * probably freed there, and a header or a table of the heap's has taken its place. */
    bool was_a_block = record && !padding(block, GRAIN);
    if (!survey.fault.kind && intact)
        survey.fault.kind = was_a_block ? KHEAP_FAULT_DOUBLE_FREE : KHEAP_FAULT_BAD_POINTER;
    else if (!survey.fault.kind)
        survey.fault.kind = KHEAP_FAULT_CORRUPTION;
    raise_fault(heap, &survey.fault);
}

#endif
