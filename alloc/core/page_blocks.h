/* Page blocks: blocks that are a whole grant each, so that whole pages cost no more than that.
 *
 * The back end knows nothing of them. Each has a record in the tree of regions, with an empty
 * region, and that record is a small block of the back end's. A freed one stays in the heap, idle,
 * until it serves again, or becomes a region for other blocks, or goes back. */
#ifndef KHEAP_PAGE_BLOCKS_H
#define KHEAP_PAGE_BLOCKS_H

#include "growth.h"

#define HAS_PAGE_BLOCKS (!KHEAP_NO_WHOLE_PAGES)

/* Idle ones are on a list with one of each kind, the shortest first. */
struct page_block {
    struct region_record record;
    struct page_block *longer; /* the next kind */
    struct page_block *alike;  /* more of this one */
    size_t kind; /* while it is idle, its size and alignment in one number; otherwise 0 */
};

/* More than they need. It keeps them out of slabs, so that a single page has room for some. */
#define PAGE_BLOCK_ALIGN (2 * GRAIN)

ALWAYS_INLINE bool core_has_page_blocks(const struct core *core)
{
    return HAS_PAGE_BLOCKS && unlikely(core->page_blocks.bytes);
}

/* NULL for a region's record. */
HELPER struct page_block *page_block_of(struct region_record *record)
{
    bool is_one = HAS_PAGE_BLOCKS && record && record->region.start == record->base;
    return is_one ? CONTAINER_OF(record, struct page_block, record) : NULL;
}

HELPER size_t page_block_size(const struct page_block *block)
{
    return round_down(block->record.size, PAGE);
}

/* The page block of this record, if it is live and starts at `address`; otherwise NULL. */
HELPER struct page_block *live_page_block(struct region_record *record, const void *address)
{
    struct page_block *block = page_block_of(record);
    return block && record->base == address && !block->kind ? block : NULL;
}

OUTLINE struct page_block *core_search_page_block(struct core *core, const void *address)
{
    struct region_record *record = regions_record(core_regions(core)->recent);
    return live_page_block(
        record->base == address ? record : regions_from(core_regions(core), address), address);
}

/* The live one that starts at `address`, or NULL. */
INLINE struct page_block *core_page_block(struct core *core, const void *address)
{
    return core_has_page_blocks(core) ? core_search_page_block(core, address) : NULL;
}

/* A shortcut for a block that the page map does not know: if it starts a page, it is most likely a
 * page block. NULL does not rule one out, as a grant may have any alignment. */
INLINE struct page_block *core_likely_page_block(struct core *core, const void *address)
{
    return CORE_IS_FAST && !padding(address, PAGE) ? core_page_block(core, address) : NULL;
}

/* The block may be the user's, and being written. Only the tree can tell for sure. */
OUTLINE bool core_search_record(struct core *core, const struct page_block *perhaps)
{
    uintptr_t base = shared_glance_word(&perhaps->record.base);
    return base && base == shared_glance_word(&perhaps->record.region.end) &&
           page_block_of(regions_from(core_regions(core), (void *)base)) == perhaps;
}

/* Whether a live block is such a record. A fast back end reserves them, so to it they are not live.
 */
ALWAYS_INLINE bool core_is_record(struct core *core, const void *block, size_t usable)
{
    return !CORE_IS_FAST && core_has_page_blocks(core) && usable >= sizeof(struct page_block) &&
           core_search_record(core, block);
}

/* Room for a record, or NULL. */
COLD HELPER struct page_block *core_alloc_record(struct core *core)
{
    struct page_block *room = backend_reserve(&core->backend, sizeof *room, PAGE_BLOCK_ALIGN);
    core_note_low_water(core);
    return room;
}

/* Makes a live one out of a grant, with its record in `block`. */
OUTLINE COLD void core_add_page_block(struct core *core, struct page_block *block, char *memory,
                                      size_t size)
{
    unpoison_memory(&block->record, sizeof block->record);
    fill_words(block, sizeof *block, 0);
    block->record.region.start = block->record.region.end = block->record.base = memory;
    block->record.size = block->record.limit = size;
    regions_seal(&block->record);
    regions_insert(core_regions(core), &block->record);
    core->page_blocks.count++;
    core->page_blocks.bytes += size;
}

COLD HELPER void core_idle_page_block(struct core *core, struct page_block *block)
{
    size_t size = page_block_size(block); /* whole pages are seldom aligned to more */
    size_t kind = block->kind = size + lowest_bit((uintptr_t)block->record.base | size);
    struct page_block **link = &core->page_blocks.idle;
    while (*link && (*link)->kind < kind)
        link = &(*link)->longer;
    block->alike = *link && (*link)->kind == kind ? *link : NULL;
    block->longer = block->alike ? block->alike->longer : *link;
    *link = block;
    core->page_blocks.idle_bytes += size;
    core->page_blocks.are_in_demand = false;
}

/* Takes the one at `link` off the list, which makes it live. */
COLD HELPER struct page_block *core_wake_page_block(struct core *core, struct page_block **link)
{
    struct page_block *block = *link;
    *link = block->alike ? block->alike : block->longer;
    if (block->alike)
        block->alike->longer = block->longer;
    block->kind = 0;
    core->page_blocks.idle_bytes -= page_block_size(block);
    return block;
}

/* Takes a live one out of the heap, and returns its grant. */
COLD HELPER struct stretch core_remove_page_block(struct core *core, struct page_block *block)
{
    struct stretch grant = {block->record.base, block->record.size};
    regions_remove(core_regions(core), &block->record);
    poison_memory(&block->record, sizeof block->record);
    backend_unreserve(&core->backend, block);
    core->page_blocks.count--;
    core->page_blocks.bytes -= grant.size;
    return grant;
}

/* Makes a region out of the idle one at `link`, which is long enough for that. */
COLD HELPER void core_dissolve_page_block(struct core *core, struct page_block **link)
{
    struct stretch grant = core_remove_page_block(core, core_wake_page_block(core, link));
    core_take_in(core, grant.start, grant.size, 0, !core->gives_back);
}

/* The link to the shortest idle one that holds such a block, or has `enough` bytes; or NULL. */
COLD HELPER struct page_block **core_find_page_block(struct core *core, size_t size, size_t align,
                                                     size_t enough)
{
    for (struct page_block **link = &core->page_blocks.idle; *link; link = &(*link)->longer)
        if ((*link)->record.size >= enough ||
            (page_block_size(*link) >= size && !padding((*link)->record.base, align)))
            return link;
    return NULL;
}

/* An idle page block of just this size, or NULL. */
OUTLINE void *core_take_exact_page_block(struct core *core, size_t size, size_t align)
{
    struct page_block **link = core_find_page_block(core, size, align, SIZE_MAX);
    return link && page_block_size(*link) == size ? core_wake_page_block(core, link)->record.base
                                                  : NULL;
}

/* Makes a region out of the idle one at `link`, if that would hold such a block, and allocates it.
 */
OUTLINE COLD void *core_open_page_block(struct core *core, struct page_block **link, size_t size,
                                        size_t align)
{
    if ((*link)->record.size < core_lone_grant(core, backend_need(&core->backend, size, align)))
        return NULL;
    core_dissolve_page_block(core, link);
    return core_alloc(core, size, align);
}

/* An idle one that such a block fills by half at least, or a block out of a longer one, or NULL. */
COLD HELPER void *core_take_page_block(struct core *core, size_t size, size_t align)
{
    struct page_block **link = core_find_page_block(core, size, align, SIZE_MAX);
    if (!link)
        return NULL;
    return page_block_size(*link) / 2 <= size ? core_wake_page_block(core, link)->record.base
                                              : core_open_page_block(core, link, size, align);
}

/* A record keeps the grant that it lies in, so one in a grant that is longer than this moves. */
#define RECORD_MAY_KEEP ((size_t)64 << 10)

/* For a live one: moves its record out of a long grant, if there is room elsewhere. */
COLD HELPER void core_move_record(struct core *core, struct page_block *block)
{
    const struct stretch kept[2] = {
        boundaries_around(core_regions(core), (char *)block, sizeof *block)};
    struct page_block *room = kept->size > RECORD_MAY_KEEP
                                  ? backend_reserve_outside(&core->backend, sizeof *room, kept)
                                  : NULL;
    if (room) {
        struct stretch grant = core_remove_page_block(core, block);
        core_add_page_block(core, room, grant.start, grant.size);
    }
}

/* It takes any address. */
COLD HELPER bool is_sealed_page_block(struct core *core, const struct page_block *block)
{
    struct region *region = padding(block, GRAIN) ? NULL : checked_region_of(&core->backend, block);
    return region && regions_covers(region, &block->kind) &&
           block->record.seal == regions_checksum(&block->record);
}

/* It stops at a record that is damaged. Each kind is greater than the one before, so the list ends.
 */
COLD HELPER size_t core_longest_idle_page_block(struct core *core)
{
    size_t longest = 0, kind = 0;
    for (struct page_block *block = core->page_blocks.idle;
         HAS_PAGE_BLOCKS && is_sealed_page_block(core, block) && block->kind > kind;
         block = block->longer) {
        longest = page_block_size(block);
        kind = block->kind;
    }
    return longest;
}

COLD HELPER void core_visit_idle_page_blocks(struct core *core, struct walk *walk)
{
    for (struct page_block *kind = core->page_blocks.idle; HAS_PAGE_BLOCKS && kind;
         kind = kind->longer)
        for (struct page_block *block = kind; block; block = block->alike)
            walk->visit(walk, block->record.base, page_block_size(block), false);
}

/* After regions_check. A cycle cannot pass, as it would hold too many bytes. */
COLD HELPER bool core_check_page_blocks(struct core *core)
{
    size_t left = core->page_blocks.idle_bytes;
    for (struct page_block *kind = core->page_blocks.idle; HAS_PAGE_BLOCKS && kind;
         kind = kind->longer)
        for (struct page_block *block = kind; block; block = block->alike) {
            if (padding(block, GRAIN) || !region_of(&core->backend, block) ||
                !region_of(&core->backend, &block->kind) ||
                page_block_of(regions_from(core_regions(core), block->record.base)) != block)
                return false;
            note_suspect(&core->backend, block);
            if (!block->kind || page_block_size(block) > left)
                return false;
            left -= page_block_size(block);
        }
    return !HAS_PAGE_BLOCKS || !left;
}

#endif
