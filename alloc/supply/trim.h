/* kheap_trim and kheap_flush_cpu: giving back all that can go. These calls have no time bound, but
 * they work in bounded steps, and drop the lock between them. The caller does not hold the lock. */
#ifndef KHEAP_TRIM_H
#define KHEAP_TRIM_H

#include "give_back.h"
#include "reclaim.h"

/* One bounded step, made with the lock held. It returns whether there is more to do. */
typedef bool step_fn(struct core *core);

COLD static void repeat_step(kheap_t *heap, step_fn *step)
{
    for (bool goes_on = CORE_IS_FAST; goes_on;) {
        heap_lock(heap);
        goes_on = step(&heap->core);
        heap_unlock(heap);
    }
}

/* Thinning frees pages inside grants, which is of use only if single pages can go back. */
COLD static bool thin_a_span(struct core *core)
{
    return regions_go_by_pages(core_regions(core)) && backend_thin(&core->backend);
}

COLD static bool drop_tables(struct core *core)
{
    return backend_drop_tables(&core->backend);
}

COLD static bool continue_rebuild(struct core *core)
{
    return backend_is_rebuilding(&core->backend) && core_rebuild_step(core);
}

COLD static void finish_rebuild(kheap_t *heap)
{
    repeat_step(heap, core_rebuild_step);
}

COLD static void flush_reachable_caches(kheap_t *heap)
{
    bool goes_on = CACHES_HAVE_LOCKS;
    for (size_t turn = 0; goes_on;) {
        heap_lock(heap);
        goes_on = drain_next_cache(heap, &turn);
        heap_unlock(heap);
    }
    flush_idle(heap);
}

/* The work of kheap_flush_cpu. An idle CPU has the time to give back all that `keep_free` does not
 * keep. A heap that is mostly free first drops hybrid's tables, which may be in the way. */
COLD static void flush_and_give_back(kheap_t *heap)
{
    flush_idle(heap);
    for (bool goes_on = keeps_a_margin(heap); goes_on;) {
        heap_lock(heap);
        struct core *core = &heap->core;
        bool is_mostly_free = backend_free_bytes(&core->backend) > core_total(core) / 4 * 3;
        goes_on = is_mostly_free && has_much_free(heap) && drop_tables(core);
        heap_unlock(heap);
    }

    /* Stop only after two sweeps in a row have given nothing back: the first may have been half
     * done already, and a cut may leave more for the next sweep. */
    size_t least_total = SIZE_MAX;
    for (int sweeps = 0; keeps_a_margin(heap) && sweeps < 2;) {
        heap_lock(heap);
        if (core_total(&heap->core) < least_total) {
            least_total = core_total(&heap->core);
            sweeps = 0;
        }
        heap->core.frees_until_sweep = 0;
        if (!unlock_and_give_back(heap))
            sweeps++;
    }
}

/* Cuts out all that can go back. A cut changes its neighbours, so the sweeps go on until one finds
 * nothing. If other CPUs keep freeing, they end once as much has been cut as the heap had. */
COLD static void sweep_all(kheap_t *heap, struct release_plan *plan)
{
    struct core *core = &heap->core;
    size_t before;
    do {
        heap_lock(heap);
        before = plan->bytes;
        if (!plan->wanted)
            plan->wanted = core_total(core);
        core_restart_sweep(core);
        for (uint32_t sweeps = core->sweeps; core_sweep(core, plan) && core->sweeps == sweeps;) {
            heap_unlock(heap);
            heap_lock(heap);
        }
        heap_unlock(heap);
    } while (plan->bytes != before);
}

/* Moves the records of live page blocks out of grants that they alone would keep. Each hold of the
 * lock deals with one record, from the highest address down. */
COLD static void move_records(kheap_t *heap)
{
    struct core *core = &heap->core;
    for (uintptr_t below = UINTPTR_MAX; HAS_PAGE_BLOCKS && BACKEND_SWEEPS && below;) {
        heap_lock(heap);
        struct region_record *record =
            core_has_page_blocks(core) ? regions_down_from(core_regions(core), below - 1) : NULL;
        struct page_block *block = page_block_of(record);
        below = record ? (uintptr_t)record->base : 0;
        if (block && !block->kind)
            core_move_record(core, block);
        heap_unlock(heap);
    }
}

/* The work of kheap_trim. Returns the bytes that were released. It sweeps twice: hybrid's tables
 * and the page blocks' records move in between, when the free grants have gone and they cannot land
 * in one. */
COLD static size_t trim_everything(kheap_t *heap)
{
    struct release_plan plan = {0};
    flush_reachable_caches(heap);
    repeat_step(heap, thin_a_span);
    sweep_all(heap, &plan);

    repeat_step(heap, continue_rebuild);
    repeat_step(heap, drop_tables);
    heap_lock(heap);
    backend_move_tables(&heap->core.backend);
    heap_unlock(heap);
    repeat_step(heap, continue_rebuild);
    move_records(heap);
    sweep_all(heap, &plan);

    release_in_order(heap, plan.surplus);
    finish_rebuild(heap);
    return plan.bytes;
}

#endif
