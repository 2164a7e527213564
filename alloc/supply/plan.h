/* How many bytes to ask the `grow` hook for. The first figure may be generous, and each refusal
 * leads to a smaller one:
 *
 *   1. the preferred size, which has room for more blocks than this one;
 *   2. the least that holds the block, with what a region spends on itself;
 *   3. just the block's own pages, to become a page block (see core/page_blocks.h).
 *
 * A block of whole pages starts at 3 if the hook's grants do not adjoin. The caller holds the
 * lock. */
#ifndef KHEAP_PLAN_H
#define KHEAP_PLAN_H

#include "request.h"

/* What there has to be room for next: the request's block or, if a grant is waiting to become that
 * block, the grant's record. */
ALWAYS_INLINE const struct core_need *need_of(const struct supply_search *search)
{
    static const struct core_need record = {NULL, sizeof(struct page_block), PAGE_BLOCK_ALIGN};
    return has_waiting_grant(search) ? &record : &search->request->need;
}

/* Whether the next grant is likely to adjoin nothing, and to be aligned for this block. Page blocks
 * never merge, so a heap that could grow in one piece is better off without them. Until the first
 * grant has shown which kind the hook gives, only a block that is aligned to its own size tries for
 * one, as aligning it in a region would double its cost. */
COLD static bool expects_page_block(const struct core *core, size_t pages, size_t align)
{
    bool lies_apart =
        core->spacing == NO_GRANT_YET ? align == pages : core->spacing == GRANT_LAY_APART;
    return lies_apart && !core->adjoining && !(core->page_blocks.misaligned & (align - 1));
}

/* The size of a grant that would itself be the request's block, or 0 if none is worth asking for.
 * At first only a block of whole pages qualifies. After a refusal, so does one that needs from half
 * a page to a whole one, as the hook may have nothing but single pages left. */
COLD static size_t plan_page_block(struct core *core, const struct supply_search *search)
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

/* The block size to grow for, where more than is needed pays. A small block brings room for others.
 * A large one in a grant of its own is rounded up, so that the grant, once it is free, will serve
 * every request of about that size. */
COLD static size_t preferred_growth(struct core *core, const struct core_need *need, bool adjoins)
{
    size_t size = need->size;
    if (HAS_PAGE_BLOCKS && !adjoins && core->spacing != NO_GRANT_YET && size % PAGE)
        size = backend_round_up(&core->backend, size, need->align);
    if (need->block) /* a realloc, which may grow where it is */
        return size;
    bool survivors_keep_grants = core->gives_back && !regions_go_by_pages(core_regions(core));
    return backend_preferred_growth(&core->backend, size, need->align, adjoins,
                                    survivors_keep_grants);
}

/* The bytes to ask for next. If that is no less than what has been refused, there is no point. */
COLD static size_t plan_growth(struct core *core, const struct supply_search *search)
{
    struct core_need need = *need_of(search);
    bool is_first = search->refused == SIZE_MAX;
    bool adjoins = core->adjoining && !search->futile_grants;
    size_t pages = plan_page_block(core, search);
    if (is_first && pages && !search->futile_grants)
        return pages;
    if (is_first && heap_can_grow(&core->backend))
        need.size = preferred_growth(core, &need, adjoins);
    size_t bytes = core_grant_for(core, &need, core->frontier, adjoins);

    /* Without a `release` hook the heap has had to keep a futile grant. Try to lengthen that. */
    if (bytes >= search->refused && search->futile_grants && !core->gives_back)
        bytes = core_grant_for(core, &need, core->frontier, true);
    return bytes >= search->refused && pages ? pages : bytes;
}

#endif
