/* Giving memory back unasked: before the heap grows, and with `keep_free` as blocks are freed. */
#ifndef KHEAP_GIVE_BACK_H
#define KHEAP_GIVE_BACK_H

#include "release.h"
#include "request.h"

/* A heap that never grows has nothing to give back, and is spared the code. */
#define GIVES_BACK_UNASKED (!KHEAP_NO_WHOLE_PAGES)

/* Whether more is free than the heap is content to keep. The caller holds the lock. */
INLINE bool has_much_free(kheap_t *heap)
{
    struct core *core = &heap->core;
    return core_free_bytes(core) >
           max_size(heap->config.keep_free, core_total(core) / MARGIN_SHARE);
}

/* Whether a growing call may trade free grants for a new one. In a heap that grows in one piece
 * beside its first memory, free memory merges and serves by itself. With `trim_from_top` a release
 * could race with another call's growth, and only the top could go, which growth makes use of. */
ALWAYS_INLINE bool may_trade_grants(kheap_t *heap, const struct core_need *need)
{
    struct core *core = &heap->core;
    bool is_one_piece =
        core->spacing == GRANT_FOLLOWED && core_regions(core)->count + core->page_blocks.count <= 2;
    return GIVES_BACK_UNASKED && core->gives_back && heap->config.grow && !core->from_top &&
           !is_one_piece && need->size >= PAGE;
}

/* Gives back what the plan wants, as far as one step goes, and returns whether another step might
 * find more. The caller holds the lock, which is dropped while `release` runs. That may itself
 * free or allocate, so one call at a time does this, or they could nest without end. */
COLD static bool give_back_grants(kheap_t *heap, struct release_plan *plan)
{
    struct core *core = &heap->core;
    if (core->is_releasing) {
        core->frees_until_sweep = 0;
        return false;
    }
    bool goes_on = core_sweep(core, plan);
    if (plan->surplus) {
        core->is_releasing = true;
        heap_unlock(heap);
        release_in_order(heap, plan->surplus);
        heap_lock(heap);
        core->is_releasing = false;
    }
    return goes_on || plan->surplus;
}

/* Before the heap grows by `needed` while much is free. Pages from between blocks stay: without
 * them only short pieces would be left, and the next request would miss too. */
COLD static enum step trade_grants(kheap_t *heap, const struct search *search, size_t needed)
{
    if (!GIVES_BACK_UNASKED || !search->may_give_back || search->refused != SIZE_MAX ||
        search->short_grants || has_waiting_grant(search) || search->time_left <= SHORT_STEP ||
        !has_much_free(heap))
        return FREE_STEP;
    bool by_pages = regions_go_by_pages(core_regions(&heap->core));
    caches_note_refusal(&heap->caches); /* old blocks in them may be what holds free memory apart */
    size_t wanted = 2 * needed;         /* the hook may give up to twice as much */
    give_back_grants(heap, &(struct release_plan){.wanted = wanted, .whole_regions = by_pages});
    return LONG_STEP;
}

/* After a refusal. What goes back may be just what the hook lacked, so that is asked again. A sweep
 * that an earlier call began has passed some stretches already, so one more follows it. */
COLD static enum step make_room_at_hook(kheap_t *heap, struct search *search)
{
    struct release_plan plan = {.wanted = search->refused};
    bool was_sweeping = core_is_sweeping(&heap->core);
    if (!give_back_grants(heap, &plan)) {
        search->may_give_back = was_sweeping && !search->has_ended_sweep;
        search->has_ended_sweep = true;
    }
    if (plan.surplus)
        search->refused = SIZE_MAX;
    return LONG_STEP;
}

ALWAYS_INLINE bool keeps_a_margin(kheap_t *heap)
{
    return GIVES_BACK_UNASKED && unlikely(heap->config.keep_free);
}

/* Before the heap grows by `needed`. If much is free, that is in pieces too short to use, and to
 * give them back would only make the next request grow the heap too. So the margin widens. */
ALWAYS_INLINE void widen_margin(kheap_t *heap, size_t needed)
{
    if (keeps_a_margin(heap) && has_much_free(heap))
        heap->core.extra_margin += min_size(needed, core_total(&heap->core));
}

/* The margin is never wider by more than half of what is in use, so it narrows as the load ebbs. */
COLD static size_t current_margin(kheap_t *heap)
{
    struct core *core = &heap->core;
    size_t used = core_total(core) - core_free_bytes(core);
    core->extra_margin = min_size(core->extra_margin, used / 2);
    return heap->config.keep_free + min_size(core->extra_margin, ~heap->config.keep_free);
}

/* A sweep starts if the latest free has left a long stretch. Others may hide behind a short one, as
 * after a batch from a cache, so it also starts after this many frees. */
#define FREES_PER_SWEEP 16

/* For `keep_free`: drops the lock, after one step of giving back what is beyond the margin. Returns
 * whether another step could give back more. */
OUTLINE COLD bool unlock_and_give_back(kheap_t *heap)
{
    struct core *core = &heap->core;
    struct release_plan plan = {.margin = current_margin(heap)};
    bool is_due = has_much_free(heap) && (!core->frees_until_sweep-- || core_has_news(core, &plan));
    if (is_due)
        core->frees_until_sweep = FREES_PER_SWEEP;
    bool goes_on = is_due && give_back_grants(heap, &plan);
    if (backend_is_rebuilding(&core->backend))
        goes_on |= core_rebuild_step(core); /* the page map follows the heap down */
    heap_unlock(heap);
    return goes_on;
}

/* After a free that took the lock. */
INLINE void unlock_after_free(kheap_t *heap)
{
    if (keeps_a_margin(heap))
        unlock_and_give_back(heap);
    else
        heap_unlock(heap);
}

/* After a free that has dropped the lock again. */
INLINE void give_back_some(kheap_t *heap)
{
    if (keeps_a_margin(heap)) {
        heap_lock(heap);
        unlock_and_give_back(heap);
    }
}

#endif
