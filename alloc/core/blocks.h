/* What the layers above do with a block. A block is either the back end's or a page block, and
 * these functions tell which, so that their callers need not. */
#ifndef KHEAP_CORE_BLOCKS_H
#define KHEAP_CORE_BLOCKS_H

#include "page_blocks.h"

/* The usable size of a block that is known to be live. */
INLINE size_t core_size(struct core *core, void *block)
{
    struct page_block *pages = core_page_block(core, block);
    return pages ? page_block_size(pages) : backend_size(&core->backend, block);
}

/* The usable size of the live block at `address`, or 0 if that is any other address. */
INLINE size_t core_measure(struct core *core, void *address)
{
    struct region *region = region_of(&core->backend, address);
    if (unlikely(!region)) {
        /* If this is a page block, the search has just made its record the recent one. */
        struct page_block *pages =
            live_page_block(regions_record(core_regions(core)->recent), address);
        return pages ? page_block_size(pages) : 0;
    }
    if (unlikely(!backend_is_live(&core->backend, region, address)))
        return 0;
    backend_learn(&core->backend, region, address);
    size_t usable = backend_size(&core->backend, address);
    return core_is_record(core, address, usable) ? 0 : usable;
}

/* A shortcut to core_measure that needs no search of the regions. 0 means that it cannot tell. */
HELPER size_t core_known_size(struct core *core, void *address)
{
    return CORE_IS_FAST ? backend_known_size(&core->backend, address) : 0;
}

/* Frees a live block if it is a page block, and returns whether it was. */
INLINE bool core_free_page_block(struct core *core, void *block, size_t usable)
{
    struct page_block *pages = likely(usable % PAGE) ? NULL : core_page_block(core, block);
    if (pages)
        core_idle_page_block(core, pages);
    return pages;
}

/* Resizes a live block where it is, or returns false. A page block cannot change its size, so it
 * stays as it is while more than half of it is wanted. */
INLINE bool core_resize(struct core *core, void *block, size_t size)
{
    struct page_block *pages = core_page_block(core, block);
    if (pages)
        return size <= page_block_size(pages) && size > page_block_size(pages) / 2;
    bool resized = backend_resize(&core->backend, block, size);
    core_note_low_water(core);
    return resized;
}

/* The bytes that the heap has, in regions and in page blocks. */
HELPER size_t core_total(struct core *core)
{
    return core_regions(core)->total + (HAS_PAGE_BLOCKS ? core->page_blocks.bytes : 0);
}

HELPER size_t core_free_bytes(struct core *core)
{
    return backend_free_bytes(&core->backend) + core->page_blocks.idle_bytes;
}

HELPER size_t core_largest(struct core *core)
{
    return max_size(backend_largest(&core->backend), core_longest_idle_page_block(core));
}

/* The record of the region or the page block that holds `address`, or NULL. */
HELPER struct region_record *core_record_of(struct core *core, const void *address)
{
    struct region *region = region_of(&core->backend, address);
    if (region || !core_has_page_blocks(core))
        return region ? regions_record(region) : NULL;
    struct region_record *record = regions_from(core_regions(core), address);
    return page_block_of(record) && !is_below(address, record->base) ? record : NULL;
}

/* Visits the blocks in a record's memory. Returns false if they are damaged. */
HELPER bool core_walk_record(struct core *core, struct region_record *record, struct walk *walk)
{
    struct page_block *pages = page_block_of(record);
    note_suspect(&core->backend, record->region.start);
    if (!pages)
        return backend_walk(&core->backend, &record->region, walk);
    walk->visit(walk, record->base, page_block_size(pages), !page_block_is_idle(pages));
    return true;
}

/* Visits every block. Returns false if the heap is damaged. */
COLD static bool core_walk(struct core *core, struct walk *walk)
{
    if (!regions_check(core_regions(core)) || !core_check_page_blocks(core))
        return false;
    FOR_EACH_REGION (record, core_regions(core))
        if (!core_walk_record(core, record, walk))
            return false;
    return true;
}

#endif
