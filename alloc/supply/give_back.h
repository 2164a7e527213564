/* Giving memory back without a call of kheap_trim. That happens in three cases:
 *
 *   - Before the heap grows while much is free, it trades free grants that are too small for the
 *     request against the new one.
 *   - After `grow` has refused, free grants go back, so that the hook has memory to give.
 *   - With `keep_free`, frees give back whatever is beyond a margin.
 *
 * Each makes one bounded step of the sweep in core/sweep.h at a time. The caller holds the lock
 * unless a comment says otherwise. */
#ifndef KHEAP_GIVE_BACK_H
#define KHEAP_GIVE_BACK_H

#include "release.h"
#include "request.h"

/* KHEAP_NO_WHOLE_PAGES is for a heap that never grows, which can do without this code. */
#define GIVES_BACK_UNASKED (!KHEAP_NO_WHOLE_PAGES)

/* Whether more is free than both `keep_free` and the share of the heap that is always kept. */
INLINE bool has_much_free(kheap_t *heap)
{
    struct core *core = &heap->core;
    return core_free_bytes(core) >
           max_size(heap->config.keep_free, core_total(core) / MARGIN_SHARE);
}

/* Whether an allocation may give free grants back in order to get a new one. That is of no use for
 * a block under a page, which any free grant would have served. Nor is it for a heap that grows as
 * one region beside its first memory, where free memory merges. With `trim_from_top`, a release
 * could race with another call's growth. And only the top could go back, which is the very memory
 * that the next grant would extend. */
ALWAYS_INLINE bool may_trade_grants(kheap_t *heap, const struct core_need *need)
{
    struct core *core = &heap->core;
    bool is_one_piece =
        core->spacing == GRANT_FOLLOWED && core_regions(core)->count + core->page_blocks.count <= 2;
    return GIVES_BACK_UNASKED && core->gives_back && heap->config.grow && !core->from_top &&
           !is_one_piece && need->size >= PAGE;
}

/* Makes one step of the sweep, and releases what that has cut out. Returns whether another step
 * might find more. The lock is dropped while `release` runs. That hook may itself free or allocate,
 * so only one call at a time gives back, or such calls could nest without end. */
COLD static bool give_back_grants(kheap_t *heap, struct release_plan *plan)
{
    struct core *core = &heap->core;
    if (core->is_releasing) {
        core->frees_until_sweep = 0; /* the next free makes up for this one */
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

/* Gives free grants back just before growth begins, with a request for `needed` bytes. Even with
 * `release_pages`, pages from between live blocks stay: without them only small pieces would be
 * left, and the next request would find no room either. */
COLD static enum supply_step trade_grants(kheap_t *heap, const struct supply_search *search,
                                          size_t needed)
{
    if (!GIVES_BACK_UNASKED || !search->may_give_back || growth_is_under_way(search) ||
        search->time_left <= SHORT_STEP || !has_much_free(heap))
        return COSTLESS_STEP;
    bool by_pages = regions_go_by_pages(core_regions(&heap->core));
    caches_request_drain(&heap->caches); /* old cached blocks may be what keeps free memory apart */
    size_t wanted = 2 * needed;          /* a hook that rounds up to a power of two needs that */
    give_back_grants(heap, &(struct release_plan){.wanted = wanted, .whole_regions = by_pages});
    return LONG_STEP;
}

/* The step that gives memory back after `grow` has refused. What goes back may be just what the
 * hook lacked, so the refusal is forgotten and the hook is asked again. */
COLD static enum supply_step make_room_at_hook(kheap_t *heap, struct supply_search *search)
{
    struct release_plan plan = {.wanted = search->refused};
    bool was_sweeping = core_is_sweeping(&heap->core);
    if (!give_back_grants(heap, &plan)) {
        /* A sweep that was under way may have been begun by an earlier call, and have passed memory
         * that could go back now. So one more sweep follows it. */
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

/* Widens the margin if the heap has to grow by `needed` although much is free. The free memory is
 * then in pieces too small to use, and to give them back would only make the next request grow the
 * heap too. */
ALWAYS_INLINE void widen_margin(kheap_t *heap, size_t needed)
{
    if (keeps_a_margin(heap) && has_much_free(heap))
        heap->core.extra_margin += min_size(needed, core_total(&heap->core));
}

/* The margin is `keep_free`, plus what widen_margin has added. That extra is at most half of what
 * is in use, so it shrinks as the load ebbs. */
COLD static size_t current_margin(kheap_t *heap)
{
    struct core *core = &heap->core;
    size_t used = core_total(core) - core_free_bytes(core);
    core->extra_margin = min_size(core->extra_margin, used / 2);
    return heap->config.keep_free + min_size(core->extra_margin, SIZE_MAX - heap->config.keep_free);
}

/* A sweep starts when the latest free has left a large free stretch. But a batch from a cache can
 * leave several and end with a small one, so a sweep also starts after this many frees. */
#define FREES_PER_SWEEP 16

/* Counts a free, and returns whether it should make a step of the sweep. */
INLINE bool sweep_is_due(struct core *core, const struct release_plan *plan)
{
    (void)plan;
    bool is_due = core->frees_until_sweep-- == 0 || core_has_news(core, plan);
    if (is_due)
        core->frees_until_sweep = FREES_PER_SWEEP;
    return is_due;
}

/* Makes one step of giving back what is beyond the margin, and then drops the lock. Returns whether
 * another step could give back more. */
OUTLINE COLD bool unlock_and_give_back(kheap_t *heap)
{
    struct core *core = &heap->core;
    struct release_plan plan = {.margin = current_margin(heap)};
    bool goes_on =
        has_much_free(heap) && sweep_is_due(core, &plan) && give_back_grants(heap, &plan);
    if (backend_is_rebuilding(&core->backend))
        goes_on |= core_rebuild_step(core); /* the page map shrinks with the heap */
    heap_unlock(heap);
    return goes_on;
}

/* Ends a free that holds the lock. */
INLINE void unlock_after_free(kheap_t *heap)
{
    if (keeps_a_margin(heap))
        unlock_and_give_back(heap);
    else
        heap_unlock(heap);
}

/* Ends a free that does not hold the lock. */
INLINE void give_back_some(kheap_t *heap)
{
    if (keeps_a_margin(heap)) {
        heap_lock(heap);
        unlock_and_give_back(heap);
    }
}

#endif
