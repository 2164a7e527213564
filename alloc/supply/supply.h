/* What an allocation does when the back end has no room for it. This is the far end of the slow
 * path, which is all that a call does beyond the cache.
 *
 * It is one loop, `supply_request`, at the end of this file. Each turn takes the lock, makes the
 * first step that applies, tries the request again, and drops the lock. The steps are, in order:
 *
 *   1. use an idle page block, which is a grant that the heap has already;
 *   2. drain this CPU's cache, if that is better than growing;
 *   3. ask the `grow` hook for memory, perhaps after giving it a free grant that is of no use;
 *   4. take back what is idle, or give free grants back so that the hook has memory to give;
 *   5. give up on a grant that was to be a page block, but whose record has found no room;
 *   6. call the `on_exhausted` hook.
 *
 * So a heap that can grow does so before it does the costly work of step 4. A step takes a bounded
 * time, and a call has time for only a few. The exceptions are the hooks, the guard's quarantine,
 * and other CPUs' caches, which step 4 drains with the linked port. (With the inline port, step 6
 * asks each CPU to drain its own later.) When no step applies, the call fails. Once it has its
 * block, it spends what time is left on housekeeping.
 *
 * "hybrid's tables", here and in the files beside this one, are its page map and its lists of
 * spans. They are blocks of the heap, and are rebuilt as it grows. */
#ifndef KHEAP_SUPPLY_H
#define KHEAP_SUPPLY_H

#include "grow.h"
#include "reclaim.h"

/* The bounds of docs/time-bounds.md follow from this. */
#define TIME_PER_CALL ((ptrdiff_t)4 * SHORT_STEP)

/* More time than any search can use. */
#define UNLIMITED_TIME (PTRDIFF_MAX / 2)

/* Readies a search to try every step afresh. */
ALWAYS_INLINE void search_start(struct supply_search *search, ptrdiff_t time)
{
    search->time_left = time;
    search->refused = SIZE_MAX;
    search->futile_grants = 0;
    search->waiting = (struct heap_stretch){0};
    search->cache_turn = 0;
    search->has_ended_sweep = search->has_drained_quarantine = search->has_tried =
        search->may_give_back = false;
}

/* Step 2. It applies only while growth is not under way, and leaves time to take a grant in. */
COLD static enum supply_step drain_before_growth(kheap_t *heap, const struct supply_search *search)
{
    if (!CORE_IS_FAST || search->time_left <= SHORT_STEP || growth_is_under_way(search))
        return NO_STEP;
    bool has_merged =
        caches_should_drain_first(&heap->caches, &heap->core) && merge_idle(heap, BUDGET_PER_STEP);
    return has_merged ? SHORT_STEP : NO_STEP;
}

/* Step 4, for when the heap cannot grow. It does the first of these that has anything to do. */
COLD static enum supply_step take_idle_back(kheap_t *heap, struct supply_search *search)
{
    /* The guard has no time bound, and with the linked port a call drains every cache that is not
     * busy before it fails. So these two do not count against the call's time. */
    if (drain_quarantine(heap, search) || drain_next_cache(heap, &search->cache_turn))
        return COSTLESS_STEP;
    if (search->time_left <= 0)
        return NO_STEP;
    if (CORE_IS_FAST && merge_idle(heap, BUDGET_PER_STEP))
        return SHORT_STEP;
    if (backend_thin(&heap->core.backend))
        return LONG_STEP;

    /* It may be only hybrid's tables that split the free stretch which a large block needs. */
    if (HAS_PAGE_BLOCKS && need_of(search)->size > PAGE && backend_drop_tables(&heap->core.backend))
        return SHORT_STEP;

    /* Giving back is of use only if there is time, and a try left, to ask the hook again. */
    if (GIVES_BACK_UNASKED && search->may_give_back && search->time_left > LONG_STEP &&
        search->futile_grants < FUTILE_GRANTS_MAX)
        return make_room_at_hook(heap, search);
    return NO_STEP;
}

/* Step 6. If the hook says that it has made room, the search starts again with no limit on its
 * time: what the hook freed may all be in caches, and a call that runs it has no bound anyway. */
COLD static enum supply_step call_on_exhausted(kheap_t *heap, struct supply_search *search)
{
    const kheap_config_t *config = &heap->config;
    const struct request *request = search->request;

    /* Before giving up, let the loop try the request once. It tries harder than the first try did,
     * which may have refused in order to make the heap grow. */
    if (!search->has_tried)
        return COSTLESS_STEP;

    caches_request_drain(&heap->caches);
    if (request->is_optional || !config->on_exhausted)
        return NO_STEP;
    heap_unlock(heap);
    bool has_made_room =
        config->on_exhausted(config->context, request->metadata.size, request->need.align);
    heap_lock(heap);
    if (!has_made_room)
        return NO_STEP;
    search_start(search, UNLIMITED_TIME);
    search->may_give_back = may_trade_grants(heap, &request->need);
    return COSTLESS_STEP;
}

/* Makes the first of the six steps that applies. */
COLD static enum supply_step step_towards_block(kheap_t *heap, struct supply_search *search)
{
    enum supply_step step =
        has_waiting_grant(search) ? NO_STEP : reuse_page_block(heap, search->request);

    /* This is decided once, before the call's own growth changes the shape of the heap. */
    if (GIVES_BACK_UNASKED && !search->has_tried)
        search->may_give_back = may_trade_grants(heap, &search->request->need);

    if (step == NO_STEP)
        step = drain_before_growth(heap, search);
    if (step == NO_STEP)
        step = ask_hook_to_grow(heap, search);
    if (step == NO_STEP)
        step = take_idle_back(heap, search);
    if (step == NO_STEP)
        step = give_up_waiting_grant(heap, search);
    if (step == NO_STEP)
        step = call_on_exhausted(heap, search);
    return step;
}

/* Drains this CPU's cache if another allocation has asked for that, or else goes on rebuilding
 * hybrid's tables. This comes last, so that the tables never take memory that the request needs. */
COLD static enum supply_step housekeeping_step(kheap_t *heap, const struct supply_search *search)
{
    const struct request *request = search->request;
    if (!CORE_IS_FAST || request->skips_housekeeping || search->time_left <= 0)
        return NO_STEP;
    bool has_worked;
    if (caches_are_wanted(&heap->caches))
        has_worked = merge_idle(heap, BUDGET_PER_STEP);
    else
        has_worked = backend_has_tables_for(request->need.size, request->need.align) &&
                     core_rebuild_step(&heap->core);
    return has_worked ? SHORT_STEP : NO_STEP;
}

/* Leaves a block in request->block, or NULL. The caller does not hold the lock.
 *
 * The lock is dropped between turns, so that interrupts and other CPUs get in. But the request is
 * tried before that, so nobody else can take the room that a step has made under the lock. Only a
 * back end with a fast path has housekeeping, so for the others the loop ends with the block. */
COLD static void supply_request(kheap_t *heap, struct request *request)
{
    struct supply_search search;
    search.request = request;
    search_start(&search, TIME_PER_CALL);
    enum supply_step step;
    do {
        heap_lock(heap);
        if (request->block)
            step = housekeeping_step(heap, &search);
        else
            step = step_towards_block(heap, &search);
        if (has_waiting_grant(&search))
            try_waiting_grant(heap, &search);
        else if (!request->block && step != NO_STEP)
            request->retry(heap, request);
        search.has_tried = true;
        search.time_left -= step;
        heap_unlock(heap);
    } while (step != NO_STEP && (CORE_IS_FAST || !request->block));
}

#endif
