/* The steps of the slow path that bring in memory: from the `grow` hook, or from an idle page
 * block. A new grant meets one of three fates:
 *
 *   - It is added to the heap, as a new region or at the end of one. This is the usual case.
 *   - It holds the block but has no room for a region's records, so it becomes a page block. That
 *     needs a small record elsewhere in the heap, and the grant *waits* until there is room for it.
 *   - It cannot serve the request, and goes straight back to the `release` hook.
 *
 * The caller holds the lock, which is dropped while a hook runs. */
#ifndef KHEAP_GROW_H
#define KHEAP_GROW_H

#include "give_back.h"
#include "plan.h"

/* A call stops growing the heap after this many futile grants. The first may have been sized to
 * lengthen a region, and then not adjoin it. The second is sized for the whole block. A step that
 * wants to end all growth sets the count to this. */
#define FUTILE_GRANTS_MAX 2

/* A block of this size or more is worth keeping others out of its grant for. */
#define OWN_GRANT_FROM ((size_t)256 << 10)

/* Counts a growth, and returns true for the one that the config's `fail_growth` names. */
HELPER bool growth_must_fail(struct core *core)
{
    if (!core->fail_growth)
        return false;
    core->fail_growth--;
    return core->fail_growth == 0;
}

/* Whether a new grant holds the block, but would not as a region. If the grant was asked for as a
 * page block and is misaligned, this remembers not to ask for one with that alignment again. */
COLD static bool suits_page_block(struct core *core, struct heap_stretch grant, size_t asked,
                                  const struct core_need *need)
{
    uintptr_t low_bits = (uintptr_t)grant.start & (max_size(need->align, GRAIN) - 1);
    if (asked == round_up(need->size, PAGE))
        core->page_blocks.misaligned |= (uint32_t)low_bits;
    return !low_bits && is_valid_range(grant.start, grant.size) &&
           round_down(grant.size, PAGE) >= need->size &&
           grant.size < core_grant_for(core, need, grant.start, true);
}

/* Enlarges the need for a large block to the end of its new grant. Otherwise a small block could
 * land in the last few bytes, and keep the whole grant from going back. */
COLD static void claim_rest_of_grant(struct core *core, struct core_need *need)
{
    size_t room = core_latest_stretch(core).size;
    if (core->gives_back && !core->adjoining && need->size >= OWN_GRANT_FROM &&
        need->align <= GRAIN && room - need->size < PAGE)
        need->size = room;
}

/* Calls the hook. The grant is empty if the hook refuses, or gives memory that the heap has. */
ALWAYS_INLINE struct heap_stretch fetch_grant(kheap_t *heap, size_t needed)
{
    struct heap_stretch grant = {0};
    heap_unlock(heap);
    grant.start = heap->config.grow(heap->config.context, needed, &grant.size);
    heap_lock(heap);
    core_regions(&heap->core)->can_grow = grant.start;
    if (!grant.start || core_overlaps(&heap->core, grant.start, grant.size))
        return (struct heap_stretch){0};
    return grant;
}

/* Adds a grant to the heap, if it `is_wanted` and of use. Otherwise it releases the grant, if there
 * is a hook for that, and returns false. */
COLD static bool take_grant(kheap_t *heap, struct heap_stretch grant, bool is_wanted,
                            const struct core_need *need)
{
    if (is_wanted && core_add_grant(&heap->core, grant.start, grant.size, need))
        return true;
    if (grant.start && heap->config.release) {
        heap_unlock(heap);
        heap->config.release(heap->config.context, grant.start, grant.size);
        heap_lock(heap);
    }
    return false;
}

/* The step that grows the heap. It asks only for less than the smallest size that has been refused;
 * giving memory back clears that limit. A call that has had a grant may go on even when its time is
 * up. */
COLD static enum supply_step ask_hook_to_grow(kheap_t *heap, struct supply_search *search)
{
    struct core *core = &heap->core;
    bool has_had_grant = search->futile_grants || has_waiting_grant(search);
    if (!heap->config.grow || search->futile_grants >= FUTILE_GRANTS_MAX ||
        (search->time_left <= 0 && !has_had_grant))
        return NO_STEP;
    size_t needed = plan_growth(core, search);
    if (needed >= search->refused)
        return NO_STEP;
    if (growth_must_fail(core)) {
        search->futile_grants = FUTILE_GRANTS_MAX; /* so this call does not grow the heap at all */
        return NO_STEP;
    }

    widen_margin(heap, needed);
    enum supply_step traded = trade_grants(heap, search, needed);
    struct heap_stretch grant = fetch_grant(heap, needed);
    if (has_waiting_grant(search) && stretch_meets(search->waiting, grant.start, grant.size))
        grant = (struct heap_stretch){0}; /* the hook has given the waiting grant a second time */

    bool is_enough = grant.size >= needed;
    if (!is_enough) {
        search->refused = needed;
    } else if (HAS_PAGE_BLOCKS && !has_waiting_grant(search) &&
               suits_page_block(core, grant, needed, need_of(search))) {
        core_move_frontier(core, grant.start, grant.size);
        core->adjoining = false;
        search->waiting = grant;
        search->futile_grants = 0; /* the record gets tries of its own */
        return traded + SHORT_STEP;
    } else {
        /* If the grant does serve, the search ends and nobody reads this count. */
        search->futile_grants++;
    }
    if (!take_grant(heap, grant, is_enough, need_of(search)))
        return traded;
    if (HAS_PAGE_BLOCKS && BACKEND_SWEEPS && !has_waiting_grant(search))
        claim_rest_of_grant(core, &search->request->need);
    return traded + SHORT_STEP;
}

/* Makes the waiting grant the request's block, if there is room for its record now. */
COLD static void try_waiting_grant(kheap_t *heap, struct supply_search *search)
{
    struct page_block *record = core_alloc_record(&heap->core);
    struct heap_stretch grant = search->waiting;
    if (!record)
        return;
    core_regions(&heap->core)->can_grow = true; /* even if room for the record was refused */
    poison_memory(grant.start, grant.size);
    core_add_page_block(&heap->core, record, grant.start, grant.size);
    search->request->block = with_metadata(heap, grant.start, search->request->metadata);
    search->waiting = (struct heap_stretch){0};
}

/* The step for when no room can be found for the waiting grant's record. The grant is added to the
 * heap or released like any other, and the call asks for no more. */
COLD static enum supply_step give_up_waiting_grant(kheap_t *heap, struct supply_search *search)
{
    struct heap_stretch grant = search->waiting;
    if (!has_waiting_grant(search))
        return NO_STEP;
    search->waiting = (struct heap_stretch){0};
    search->futile_grants = FUTILE_GRANTS_MAX;
    return take_grant(heap, grant, true, need_of(search)) ? SHORT_STEP : COSTLESS_STEP;
}

/* The step that uses an idle page block as it would a new grant. If the page block is large enough
 * to hold the request as a region, it becomes one. If it only just holds it, it is the answer. */
COLD static enum supply_step reuse_page_block(kheap_t *heap, struct request *request)
{
    struct core *core = &heap->core;
    const struct core_need *need = &request->need;
    if (!HAS_PAGE_BLOCKS || !core->page_blocks.idle)
        return NO_STEP;
    size_t for_region = core_grant_for(core, need, NULL, false);
    struct page_block **link = core_find_page_block(core, need->size, need->align, for_region);
    if (!link)
        return NO_STEP;
    if ((*link)->record.size >= for_region) {
        core_dissolve_page_block(core, link);
        return SHORT_STEP;
    }
    core->page_blocks.are_in_demand = true;
    request->block =
        with_metadata(heap, core_wake_page_block(core, link)->record.base, request->metadata);
    return COSTLESS_STEP;
}

/* Grows the heap page by page for as long as the back end wants that, before an allocation is even
 * tried (BACKEND_GROWS_AHEAD). The caller does not hold the lock. */
HELPER void grow_ahead(kheap_t *heap, size_t size, size_t align)
{
    struct core *core = &heap->core;
    const struct core_need anything = {NULL, 1, 1};
    heap_lock(heap);
    while (backend_wants_page(&core->backend, size, align) && !growth_must_fail(core)) {
        size_t needed = core_grant_for(core, &anything, core->frontier, core->adjoining);
        struct heap_stretch grant = fetch_grant(heap, needed);
        if (!take_grant(heap, grant, grant.size >= needed, &anything))
            break;
    }
    heap_unlock(heap);
}

#endif
