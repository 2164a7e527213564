/* The store's dealings with whole regions: adding, extending, shrinking and walking them. Most of
 * these functions do the work of the function in backend.h that has the like name. */
#ifndef KHEAP_STORE_REGIONS_H
#define KHEAP_STORE_REGIONS_H

#include "check.h"

/* How large a region must be to hold a block. The extra unit is for its 8 unused bytes and its
 * fence. */
HELPER size_t store_need(size_t size, size_t align)
{
    return (units_for(size) + worst_lead(align) + 1) * GRAIN;
}

/* Writes a fence at `end`, and frees everything from `block` up to that fence. */
OUTLINE COLD void store_annex(struct store *store, struct block *block, char *end,
                              bool follows_free)
{
    write_end_fence(store, end);
    store_give_new(store, block, units_between(block, fence_at(end)), follows_free);
}

HELPER void store_add(struct store *store, struct region *region)
{
    store_adopt_defence(store, region);
    store_annex(store, first_block(region), region->end, false);
}

/* When a region is extended, its old fence becomes the tag of the new memory. */
HELPER void store_extend(struct store *store, struct region *region, char *old_end)
{
    struct block *old_fence = fence_at(old_end);
    store_annex(store, old_fence, region->end, old_fence->follows_free);
}

/* Gives up the region from `end` on. Returns false unless all of that lies in a free last block, of
 * which either nothing or enough for a block would remain. */
HELPER bool store_shrink(struct store *store, struct region *region, char *end)
{
    if (!store_may_merge_before(store, store_current(store), fence_at(region->end)))
        return false;
    struct block *last = block_before(fence_at(region->end));
    struct block *fence = end == region->start ? first_block(region) : fence_at(end);
    if (last != fence && block_at(last, MIN_UNITS) > fence)
        return false;
    store_detach(store, last);
    store->free_bytes -= payload_size(last);
    if (last == fence)
        write_tag(fence, 0, BLOCK_FENCE, false);
    else
        store_annex(store, last, end, false);
    return true;
}

/* How many bytes the region's free end lacks: see backend_lack. If the last block is not free,
 * `tail` stays at the fence, whose length is 0. */
HELPER size_t store_lack(struct store *store, struct region *region, void *payload, size_t size,
                         size_t align)
{
    struct block *tail = fence_at(region->end);
    if (store_may_merge_before(store, store_current(store), tail))
        tail = block_before(tail);
    size_t have = units_of(tail), units = units_for(size);
    if (payload && block_after(block_of(payload)) == tail)
        have += units_of(block_of(payload));
    else
        units += worst_lead(align);
    return (max_size(units, have) - have) * GRAIN;
}

HELPER void store_visit_free(struct store *store, size_t least, struct walk *walk)
{
    if (store_current_holds(store, least / GRAIN))
        walk->visit(walk, payload_of(store->current), payload_size(store->current), false);
    for (size_t bin = bin_for(least / GRAIN); bin < BIN_COUNT; bin++)
        for (struct block *block = store->bins.first[bin];
             block && bins_trust_found(&store->bins, block); block = block->next)
            walk->visit(walk, payload_of(block), payload_size(block), false);
}

/* Visits a block that the back end has reserved for itself. Returns false if the block is
 * damaged. */
typedef bool walk_reserved_fn(struct backend *backend, struct block *block, struct walk *walk);

/* Visits the blocks from `block` up to the next fence, and adds the free units to the walk's tally.
 * Returns that fence, or NULL if it meets damage. `walk_reserved` is NULL if the back end reserves
 * no blocks. */
HELPER struct block *store_walk_row(struct backend *backend, struct region *region,
                                    struct block *block, struct walk *walk,
                                    walk_reserved_fn *walk_reserved)
{
    struct block *last = fence_at(region->end);
    uint64_t key = region_key(region);
    bool follows_free = false;
    for (; block->state != BLOCK_FENCE; block = block_after(block)) {
        if (units_of(block) < MIN_UNITS || units_of(block) > units_between(block, last))
            return NULL;
        /* A free block never follows a free one, and any other must know whether it does. */
        if (follows_free != (block->state == BLOCK_FREE ? false : block->follows_free))
            return NULL;
        follows_free = block->state == BLOCK_FREE;
        if (follows_free) {
            if (*footer_before(block_after(block)) != block->units)
                return NULL;
            walk->tally += units_of(block);
        }
        if (follows_free || is_live_tag(key, block))
            walk->visit(walk, payload_of(block), payload_size(block), !follows_free);
        else if (!is_reserved_tag(key, block) || !walk_reserved ||
                 !walk_reserved(backend, block, walk))
            return NULL;
    }
    return block->follows_free == follows_free ? block : NULL;
}

/* Walks a region that has no gaps, and so is a single row. */
HELPER bool store_walk(struct backend *backend, struct region *region, struct walk *walk,
                       walk_reserved_fn *walk_reserved)
{
    return store_walk_row(backend, region, first_block(region), walk, walk_reserved) ==
           fence_at(region->end);
}

#endif
