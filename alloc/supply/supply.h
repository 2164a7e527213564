/* The slow path of an allocation: one loop, at the end of this file. Each turn takes the lock,
 * makes the first step that could help, tries the request, and drops the lock. */
#ifndef KHEAP_SUPPLY_H
#define KHEAP_SUPPLY_H

#include "grow.h"
#include "reclaim.h"

/* The bounds of kheap.h come from this. */
#define TIME_PER_CALL ((ptrdiff_t)4 * SHORT_STEP)

/* Readies a search to try everything, from the first step on. */
ALWAYS_INLINE void search_start(struct search *search, ptrdiff_t time)
{
    search->time_left = time;
    search->refused = SIZE_MAX;
    search->short_grants = 0;
    search->waiting = (struct stretch){0};
    search->cache_turn = 0;
    search->has_ended_sweep = search->has_drained_quarantine = search->has_tried =
        search->may_give_back = false;
}

/* Empties this CPU's cache before the heap grows, if that is better. It leaves the time to take a
 * grant in. */
COLD static enum step drain_before_growth(kheap_t *heap, const struct search *search)
{
    bool is_done = CORE_IS_FAST && search->time_left > SHORT_STEP && search->refused == SIZE_MAX &&
                   !search->short_grants && !has_waiting_grant(search) &&
                   caches_should_drain_first(&heap->caches, &heap->core) &&
                   merge_idle(heap, BUDGET_PER_STEP);
    return is_done ? SHORT_STEP : NO_STEP;
}

/* What is left when the heap cannot grow. The linked port promises to empty every cache, so those
 * steps are free. */
COLD static enum step take_back(kheap_t *heap, struct search *search)
{
    if (drain_quarantine(heap, search) || drain_next_cache(heap, &search->cache_turn))
        return FREE_STEP;
    if (search->time_left <= 0)
        return NO_STEP;
    if (CORE_IS_FAST && merge_idle(heap, BUDGET_PER_STEP))
        return SHORT_STEP;
    if (backend_thin(&heap->core.backend))
        return LONG_STEP;
    if (HAS_PAGE_BLOCKS && need_of(search)->size > PAGE && backend_drop_tables(&heap->core.backend))
        return SHORT_STEP;
    if (GIVES_BACK_UNASKED && search->may_give_back && search->time_left > LONG_STEP &&
        search->short_grants < SHORT_GRANTS_MAX)
        return make_room_at_hook(heap, search);
    return NO_STEP;
}

/* The last step. If the hook has made room, the search starts again with no limit on its time: what
 * the hook freed may all be in caches, and a call that runs this hook has no bound anyway. */
COLD static enum step call_on_exhausted(kheap_t *heap, struct search *search)
{
    const kheap_config_t *config = &heap->config;
    const struct request *request = search->request;
    if (!search->has_tried)
        return FREE_STEP;
    caches_note_refusal(&heap->caches);
    if (request->is_optional || !config->on_exhausted)
        return NO_STEP;
    heap_unlock(heap);
    bool has_made_room =
        config->on_exhausted(config->context, request->metadata.size, request->need.align);
    heap_lock(heap);
    if (!has_made_room)
        return NO_STEP;
    search_start(search, PTRDIFF_MAX / 2);
    search->may_give_back = may_trade_grants(heap, &request->need);
    return FREE_STEP;
}

COLD static enum step step_towards_block(kheap_t *heap, struct search *search)
{
    enum step step = has_waiting_grant(search) ? NO_STEP : reuse_page_block(heap, search->request);
    if (GIVES_BACK_UNASKED && !search->has_tried)
        search->may_give_back = may_trade_grants(heap, &search->request->need);
    if (step == NO_STEP)
        step = drain_before_growth(heap, search);
    if (step == NO_STEP)
        step = ask_hook_to_grow(heap, search);
    if (step == NO_STEP)
        step = take_back(heap, search);
    if (step == NO_STEP)
        step = give_up_waiting_grant(heap, search);
    if (step == NO_STEP)
        step = call_on_exhausted(heap, search);
    return step;
}

/* What the heap does for itself, and only once the request has had its memory. */
COLD static enum step housekeeping_step(kheap_t *heap, const struct search *search)
{
    const struct request *request = search->request;
    if (!CORE_IS_FAST || request->skips_rebuild || search->time_left <= 0)
        return NO_STEP;
    bool is_done = caches_are_wanted(&heap->caches)
                       ? merge_idle(heap, BUDGET_PER_STEP)
                       : backend_has_tables_for(request->need.size, request->need.align) &&
                             core_rebuild_step(&heap->core);
    return is_done ? SHORT_STEP : NO_STEP;
}

/* The request is tried before the lock is dropped, so nothing else can have new room first. */
COLD static void supply(kheap_t *heap, struct request *request)
{
    struct search search;
    search.request = request;
    search_start(&search, TIME_PER_CALL);
    enum step step;
    do {
        heap_lock(heap);
        step =
            request->block ? housekeeping_step(heap, &search) : step_towards_block(heap, &search);
        if (has_waiting_grant(&search))
            try_waiting_grant(heap, &search);
        else if (!request->block && step != NO_STEP)
            request->ask(heap, request);
        search.has_tried = true;
        search.time_left -= step;
        heap_unlock(heap);
    } while (step != NO_STEP && (CORE_IS_FAST || !request->block));
}

#endif
