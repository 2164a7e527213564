/* The step that asks the `grow` hook for memory, and those that make a block of a whole grant. The
 * caller holds the lock, which is dropped while a hook runs. */
#ifndef KHEAP_GROW_H
#define KHEAP_GROW_H

#include "give_back.h"

/* The first may fall short as it did not adjoin. The second is for the whole block. */
#define SHORT_GRANTS_MAX 2

/* From this length on, a block is worth keeping others out of its grant for. */
#define LONG_BLOCK ((size_t)256 << 10)

/* What there has to be room for next. */
ALWAYS_INLINE const struct core_need *need_of(const struct search *search)
{
    static const struct core_need record = {NULL, sizeof(struct page_block), PAGE_BLOCK_ALIGN};
    return has_waiting_grant(search) ? &record : &search->request->need;
}

/* Counts a growth, and returns whether it is the one that is planned to fail. */
HELPER bool growth_is_due(struct core *core)
{
    return core->fail_growth && --core->fail_growth == 0;
}

/* Page blocks never merge, so a heap that could grow in one piece is better off without. The first
 * grant is what shows that, and only a block whose alignment would double it does not wait. */
COLD static bool expects_page_block(const struct core *core, size_t pages, size_t align)
{
    bool lies_apart =
        core->spacing == NO_GRANT_YET ? align == pages : core->spacing == GRANT_LAY_APART;
    return lies_apart && !core->adjoining && !(core->page_blocks.misaligned & (align - 1));
}

/* The bytes of a grant that would be the request's block, or 0 if none is worth asking for. Once
 * more has been refused, that includes a page for any block that needs half of one. */
COLD static size_t plan_page_block(struct core *core, const struct search *search)
{
    const struct request *request = search->request;
    const struct core_need *need = &request->need;
    size_t pages = round_up(need->size, PAGE);
    if (!HAS_PAGE_BLOCKS || has_waiting_grant(search) || need->align > pages)
        return 0;
    bool is_whole = request->metadata.size && request->metadata.size % PAGE == 0;
    bool is_half = pages == PAGE && max_size(need->size, need->align) >= PAGE / 2;
    bool is_wanted = search->refused == SIZE_MAX
                         ? is_whole && expects_page_block(core, pages, need->align)
                         : is_half || (is_whole && core->spacing != NO_GRANT_YET);
    return is_wanted && pages < core_grant_for(core, need, NULL, false) ? pages : 0;
}

/* More than a need, where that pays: room for other small blocks, or for a long one so much that
 * the grant, once it is free, serves every block of about its length. */
COLD static size_t preferred_growth(struct core *core, const struct core_need *need, bool adjoins)
{
    size_t size = need->size;
    if (HAS_PAGE_BLOCKS && !adjoins && core->spacing != NO_GRANT_YET && size % PAGE)
        size = backend_round_up(&core->backend, size, need->align);
    bool survivors_keep_grants = core->gives_back && !regions_go_by_pages(core_regions(core));
    return need->block ? size
                       : backend_preferred_growth(&core->backend, size, need->align, adjoins,
                                                  survivors_keep_grants);
}

/* The bytes to ask for. Each refusal leads to a smaller request: from an ample one to the least, to
 * what a short grant lacks if that had to be kept, to the block's own pages. */
COLD static size_t plan_growth(struct core *core, const struct search *search)
{
    struct core_need need = *need_of(search);
    bool is_first = search->refused == SIZE_MAX, adjoins = core->adjoining && !search->short_grants;
    size_t pages = plan_page_block(core, search);
    if (is_first && pages && !search->short_grants)
        return pages;
    if (is_first && heap_can_grow(&core->backend))
        need.size = preferred_growth(core, &need, adjoins);
    size_t bytes = core_grant_for(core, &need, core->frontier, adjoins);
    if (bytes >= search->refused && search->short_grants && !core->gives_back)
        bytes = core_grant_for(core, &need, core->frontier, true);
    return bytes >= search->refused && pages ? pages : bytes;
}

/* Whether a new grant holds the block, though it would be too short as a region. */
COLD static bool suits_page_block(struct core *core, struct stretch grant, size_t asked,
                                  const struct core_need *need)
{
    uintptr_t low_bits = (uintptr_t)grant.start & (max_size(need->align, GRAIN) - 1);
    if (asked == round_up(need->size, PAGE))
        core->page_blocks.misaligned |= (uint32_t)low_bits;
    return !low_bits && is_valid_range(grant.start, grant.size) &&
           round_down(grant.size, PAGE) >= need->size &&
           grant.size < core_grant_for(core, need, grant.start, true);
}

/* Lengthens a long block to the end of its own grant: what landed behind it would keep all that. */
COLD static void claim_rest_of_grant(struct core *core, struct core_need *need)
{
    size_t room = core_latest_stretch(core).size;
    if (core->gives_back && !core->adjoining && need->size >= LONG_BLOCK && need->align <= GRAIN &&
        room - need->size < PAGE)
        need->size = room;
}

/* Asks the hook. A refusal is an empty grant, and so is memory that the heap has already. */
ALWAYS_INLINE struct stretch fetch_grant(kheap_t *heap, size_t needed)
{
    struct stretch grant = {0};
    heap_unlock(heap);
    grant.start = heap->config.grow(heap->config.context, needed, &grant.size);
    heap_lock(heap);
    core_regions(&heap->core)->can_grow = grant.start;
    if (!grant.start || core_overlaps(&heap->core, grant.start, grant.size))
        return (struct stretch){0};
    return grant;
}

/* Returns whether the grant is now the heap's. If not, it has gone back. */
COLD static bool take_grant(kheap_t *heap, struct stretch grant, bool is_wanted,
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

/* Asks only for less than has been refused, so it asks again just when memory that was taken back
 * has made the need smaller. A request that has had a grant gets its answer, whatever the time. */
COLD static enum step ask_hook_to_grow(kheap_t *heap, struct search *search)
{
    struct core *core = &heap->core;
    bool is_under_way = search->short_grants || has_waiting_grant(search);
    if (!heap->config.grow || search->short_grants >= SHORT_GRANTS_MAX ||
        (search->time_left <= 0 && !is_under_way))
        return NO_STEP;
    size_t needed = plan_growth(core, search);
    if (needed >= search->refused)
        return NO_STEP;
    if (growth_is_due(core)) {
        search->short_grants = SHORT_GRANTS_MAX;
        return NO_STEP;
    }

    widen_margin(heap, needed);
    enum step traded = trade_grants(heap, search, needed);
    struct stretch grant = fetch_grant(heap, needed);
    if (has_waiting_grant(search) && stretch_meets(search->waiting, grant.start, grant.size))
        grant = (struct stretch){0};
    bool is_enough = grant.size >= needed;
    if (!is_enough) {
        search->refused = needed;
    } else if (HAS_PAGE_BLOCKS && !has_waiting_grant(search) &&
               suits_page_block(core, grant, needed, need_of(search))) {
        core_move_frontier(core, grant.start, grant.size);
        core->adjoining = false;
        search->waiting = grant;
        search->short_grants = 0;
        return traded + SHORT_STEP;
    } else {
        search->short_grants++;
    }
    if (!take_grant(heap, grant, is_enough, need_of(search)))
        return traded;
    if (HAS_PAGE_BLOCKS && BACKEND_SWEEPS && !has_waiting_grant(search))
        claim_rest_of_grant(core, &search->request->need);
    return traded + SHORT_STEP;
}

/* The waiting grant becomes the block, if there is room for its record. */
COLD static void try_waiting_grant(kheap_t *heap, struct search *search)
{
    struct page_block *record = core_alloc_record(&heap->core);
    struct stretch grant = search->waiting;
    if (!record)
        return;
    core_regions(&heap->core)->can_grow = true;
    poison_memory(grant.start, grant.size);
    core_add_page_block(&heap->core, record, grant.start, grant.size);
    search->request->block = with_metadata(heap, grant.start, search->request->metadata);
    search->waiting = (struct stretch){0};
}

/* With no room for its record, the waiting grant is treated as any other. */
COLD static enum step give_up_waiting_grant(kheap_t *heap, struct search *search)
{
    struct stretch grant = search->waiting;
    if (!has_waiting_grant(search))
        return NO_STEP;
    search->waiting = (struct stretch){0};
    search->short_grants = SHORT_GRANTS_MAX;
    return take_grant(heap, grant, true, need_of(search)) ? SHORT_STEP : FREE_STEP;
}

/* An idle page block is to a request what a new grant is: its block, or else a new region. */
COLD static enum step reuse_page_block(kheap_t *heap, struct request *request)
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
    return FREE_STEP;
}

/* For a back end that wants pages before it must have them. The caller does not hold the lock. */
HELPER void grow_ahead(kheap_t *heap, size_t size, size_t align)
{
    struct core *core = &heap->core;
    const struct core_need anything = {NULL, 1, 1};
    heap_lock(heap);
    while (backend_wants_page(&core->backend, size, align) && !growth_is_due(core)) {
        size_t needed = core_grant_for(core, &anything, core->frontier, core->adjoining);
        struct stretch grant = fetch_grant(heap, needed);
        if (!take_grant(heap, grant, grant.size >= needed, &anything))
            break;
    }
    heap_unlock(heap);
}

#endif
