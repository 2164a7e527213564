/* Page blocks: blocks that are a whole grant each. A region spends a few bytes on itself, so a 16
 * KiB block in a region of its own would need a grant of 20 KiB. As a page block it needs just 16
 * KiB.
 *
 * The back end knows nothing of page blocks. Each has a record in the tree of regions, with an
 * empty region, so that its address can be looked up. That record is a small block of the back
 * end's.
 *
 * A freed page block stays in the heap, *idle*, until it serves another request, or becomes a
 * region for other blocks, or goes back to the page allocator. Idle blocks of the same size and
 * alignment are of one *kind*, and the list of kinds is sorted, the smallest first:
 *
 *   idle -> 4 KiB -> 8 KiB -> 16 KiB      along next_kind
 *             |                 |
 *           4 KiB             16 KiB      along same_kind
 *
 * A search goes along the kinds only, so its time does not depend on how many blocks are idle. */
#ifndef KHEAP_PAGE_BLOCKS_H
#define KHEAP_PAGE_BLOCKS_H

#include "growth.h"

#define HAS_PAGE_BLOCKS (!KHEAP_NO_WHOLE_PAGES)

struct page_block {
    struct region_record record;
    struct page_block *next_kind; /* only the first block of each kind keeps this up to date */
    struct page_block *same_kind;
    size_t kind; /* while it is idle, its size and alignment in one number; 0 while it is live */
};

/* The alignment of a page block's record. It is more than a record needs. But a back end with slabs
 * would otherwise want a whole slab for the first record, which a region of one page cannot
 * hold. */
#define PAGE_BLOCK_ALIGN (2 * GRAIN)

ALWAYS_INLINE bool core_has_page_blocks(const struct core *core)
{
    return HAS_PAGE_BLOCKS && unlikely(core->page_blocks.bytes);
}

/* ---- Finding a page block ---- */

/* The page block that a record describes, or NULL if the record is a region's or is NULL. */
HELPER struct page_block *page_block_of(struct region_record *record)
{
    bool is_one = HAS_PAGE_BLOCKS && record && record->region.start == record->base;
    return is_one ? CONTAINER_OF(record, struct page_block, record) : NULL;
}

HELPER size_t page_block_size(const struct page_block *block)
{
    return round_down(block->record.size, PAGE);
}

INLINE bool page_block_is_idle(const struct page_block *block)
{
    return block->kind != 0;
}

/* The page block of this record, if it is live and starts at `address`; otherwise NULL. */
HELPER struct page_block *live_page_block(struct region_record *record, const void *address)
{
    struct page_block *block = page_block_of(record);
    return block && record->base == address && !page_block_is_idle(block) ? block : NULL;
}

OUTLINE struct page_block *core_search_page_block(struct core *core, const void *address)
{
    struct region_record *record = regions_record(core_regions(core)->recent);
    if (record->base != address)
        record = regions_from(core_regions(core), address);
    return live_page_block(record, address);
}

/* The live page block that starts at `address`, or NULL. */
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

/* Whether the block at `perhaps` is a page block's record. It may as well be the program's, which
 * could be writing to it, so its contents are only a hint, and the tree has the last word. */
OUTLINE bool core_search_record(struct core *core, const struct page_block *perhaps)
{
    uintptr_t base = shared_glance_word(&perhaps->record.base);
    return base && base == shared_glance_word(&perhaps->record.region.end) &&
           page_block_of(regions_from(core_regions(core), (void *)base)) == perhaps;
}

/* Whether a block that the back end takes for live is really a page block's record, which the
 * program must not see or free. A fast back end reserves its records, so it never takes one for
 * live. */
ALWAYS_INLINE bool core_is_record(struct core *core, const void *block, size_t usable)
{
    return !CORE_IS_FAST && core_has_page_blocks(core) && usable >= sizeof(struct page_block) &&
           core_search_record(core, block);
}

/* ---- The life of a page block ---- */

/* Allocates room for a page block's record, or returns NULL. */
COLD HELPER struct page_block *core_alloc_record(struct core *core)
{
    struct page_block *room = backend_reserve(&core->backend, sizeof *room, PAGE_BLOCK_ALIGN);
    core_note_low_water(core);
    return room;
}

/* Makes a live page block out of a grant. `block` is the room for its record. */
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

/* Frees a live page block: it becomes the first idle block of its kind. */
COLD HELPER void core_idle_page_block(struct core *core, struct page_block *block)
{
    /* The size is whole pages, which leaves its low bits for the order of the alignment. That is
     * capped by the size's own, as a request is seldom aligned to more. */
    size_t size = page_block_size(block);
    size_t kind = size + lowest_bit((uintptr_t)block->record.base | size);
    block->kind = kind;

    struct page_block **link = &core->page_blocks.idle;
    while (*link && (*link)->kind < kind)
        link = &(*link)->next_kind;
    block->same_kind = *link && (*link)->kind == kind ? *link : NULL;
    block->next_kind = block->same_kind ? block->same_kind->next_kind : *link;
    *link = block;
    core->page_blocks.idle_bytes += size;
    core->page_blocks.are_in_demand = false;
}

/* Takes the idle page block at `link` off the list, which makes it live. */
COLD HELPER struct page_block *core_wake_page_block(struct core *core, struct page_block **link)
{
    struct page_block *block = *link;
    *link = block->same_kind ? block->same_kind : block->next_kind;
    if (block->same_kind)
        block->same_kind->next_kind = block->next_kind;
    block->kind = 0;
    core->page_blocks.idle_bytes -= page_block_size(block);
    return block;
}

/* Takes a live page block out of the heap, frees its record, and returns its grant. */
COLD HELPER struct heap_stretch core_remove_page_block(struct core *core, struct page_block *block)
{
    struct heap_stretch grant = {block->record.base, block->record.size};
    regions_remove(core_regions(core), &block->record);
    poison_memory(&block->record, sizeof block->record);
    backend_unreserve(&core->backend, block);
    core->page_blocks.count--;
    core->page_blocks.bytes -= grant.size;
    return grant;
}

/* Turns the idle page block at `link` into memory for the back end. It must be large enough for a
 * region. */
COLD HELPER void core_dissolve_page_block(struct core *core, struct page_block **link)
{
    struct heap_stretch grant = core_remove_page_block(core, core_wake_page_block(core, link));
    core_take_in(core, grant.start, grant.size, 0, !core->gives_back);
}

/* Finds the smallest idle page block that either holds a block of this size and alignment, or has
 * `enough` bytes. Returns the link to it, or NULL. */
COLD HELPER struct page_block **core_find_page_block(struct core *core, size_t size, size_t align,
                                                     size_t enough)
{
    for (struct page_block **link = &core->page_blocks.idle; *link; link = &(*link)->next_kind)
        if ((*link)->record.size >= enough ||
            (page_block_size(*link) >= size && !padding((*link)->record.base, align)))
            return link;
    return NULL;
}

/* Allocates an idle page block of exactly this size, or returns NULL. */
OUTLINE void *core_take_exact_page_block(struct core *core, size_t size, size_t align)
{
    struct page_block **link = core_find_page_block(core, size, align, SIZE_MAX);
    if (!link || page_block_size(*link) != size)
        return NULL;
    return core_wake_page_block(core, link)->record.base;
}

/* Makes a region out of the idle page block at `link`, and allocates from the back end. Returns
 * NULL, and leaves the page block alone, if that region would be too small for the request. */
OUTLINE COLD void *core_open_page_block(struct core *core, struct page_block **link, size_t size,
                                        size_t align)
{
    if ((*link)->record.size < core_lone_grant(core, backend_need(&core->backend, size, align)))
        return NULL;
    core_dissolve_page_block(core, link);
    return core_alloc(core, size, align);
}

/* Serves a request from the smallest idle page block that holds it, or returns NULL. If the request
 * fills half of that block or more, it gets all of it. If not, the page block becomes a region, so
 * that the rest is not wasted. */
COLD HELPER void *core_take_page_block(struct core *core, size_t size, size_t align)
{
    struct page_block **link = core_find_page_block(core, size, align, SIZE_MAX);
    if (!link)
        return NULL;
    if (page_block_size(*link) / 2 <= size)
        return core_wake_page_block(core, link)->record.base;
    return core_open_page_block(core, link, size, align);
}

/* A page block's record keeps the grant that it lies in from going back. If it keeps more than this
 * many bytes, kheap_trim tries to move it. */
#define RECORD_MAY_KEEP ((size_t)64 << 10)

/* Moves the record of a live page block out of a large grant, if there is room elsewhere. */
COLD HELPER void core_move_record(struct core *core, struct page_block *block)
{
    const struct heap_stretch pinned[2] = {
        boundaries_around(core_regions(core), (char *)block, sizeof *block)};
    if (pinned->size <= RECORD_MAY_KEEP)
        return;
    struct page_block *room = backend_reserve_outside(&core->backend, sizeof *room, pinned);
    if (room) {
        struct heap_stretch grant = core_remove_page_block(core, block);
        core_add_page_block(core, room, grant.start, grant.size);
    }
}

/* ---- Figures and checks ---- */

/* Whether `block`, which may be any address, is a record that lies in the heap and is intact. */
COLD HELPER bool is_sealed_page_block(struct core *core, const struct page_block *block)
{
    struct region *region = padding(block, GRAIN) ? NULL : checked_region_of(&core->backend, block);
    return region && regions_covers(region, &block->kind) &&
           block->record.seal == regions_checksum(&block->record);
}

/* The size of the largest idle page block. The heap may be damaged, so the search stops at a record
 * that is not intact. It also stops unless each kind is greater than the one before, so it cannot
 * loop for ever. */
COLD HELPER size_t core_longest_idle_page_block(struct core *core)
{
    size_t longest = 0, kind = 0;
    for (struct page_block *block = core->page_blocks.idle;
         HAS_PAGE_BLOCKS && is_sealed_page_block(core, block) && block->kind > kind;
         block = block->next_kind) {
        longest = page_block_size(block);
        kind = block->kind;
    }
    return longest;
}

COLD HELPER void core_visit_idle_page_blocks(struct core *core, struct walk *walk)
{
    for (struct page_block *kind = core->page_blocks.idle; HAS_PAGE_BLOCKS && kind;
         kind = kind->next_kind)
        for (struct page_block *block = kind; block; block = block->same_kind)
            walk->visit(walk, block->record.base, page_block_size(block), false);
}

/* Whether the list of idle page blocks is intact. The tree must have passed regions_check. A list
 * with a cycle fails too, as it would hold more than `idle_bytes`. */
COLD HELPER bool core_check_page_blocks(struct core *core)
{
    size_t left = core->page_blocks.idle_bytes;
    for (struct page_block *kind = core->page_blocks.idle; HAS_PAGE_BLOCKS && kind;
         kind = kind->next_kind)
        for (struct page_block *block = kind; block; block = block->same_kind) {
            if (padding(block, GRAIN) || !region_of(&core->backend, block) ||
                !region_of(&core->backend, &block->kind) ||
                page_block_of(regions_from(core_regions(core), block->record.base)) != block)
                return false;
            note_suspect(&core->backend, block);
            if (!page_block_is_idle(block) || page_block_size(block) > left)
                return false;
            left -= page_block_size(block);
        }
    return !HAS_PAGE_BLOCKS || !left;
}

#endif
