/* The store's dealings with whole regions: adding, extending, shrinking and checking them. */
#ifndef KHEAP_STORE_REGIONS_H
#define KHEAP_STORE_REGIONS_H

#include "rows.h"

HELPER size_t store_need(size_t size, size_t align)
{
    return (units_for(size) + worst_lead(align) + 1) * GRAIN;
}

/* Fences `end`, and frees all from `block` up to there. */
OUTLINE COLD void store_annex(struct store *store, struct block *block, char *end,
                              bool follows_free)
{
    write_end_fence(end);
    write_tag(block, units_between(block, fence_at(end)), BLOCK_LIVE, follows_free);
    store_give(store, block);
}

HELPER void store_add(struct store *store, struct region *region)
{
    store_annex(store, first_block(region), region->end, false);
}

HELPER void store_extend(struct store *store, struct region *region, char *old_end)
{
    struct block *old_fence = fence_at(old_end);
    store_annex(store, old_fence, region->end, old_fence->follows_free);
}

HELPER bool store_shrink(struct store *store, struct region *region, char *end)
{
    if (!fence_at(region->end)->follows_free)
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

/* The free block at the region's end, or else its fence, which has no units. */
HELPER struct block *store_tail(struct region *region)
{
    struct block *fence = fence_at(region->end);
    return fence->follows_free ? block_before(fence) : fence;
}

/* For backend_lack. */
HELPER size_t store_lack(struct region *region, void *payload, size_t size, size_t align)
{
    struct block *tail = store_tail(region);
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
        for (struct block *block = store->bins.first[bin]; block; block = block->next)
            walk->visit(walk, payload_of(block), payload_size(block), false);
}

/* Visits a block that the back end has reserved for itself; false if it is damaged. */
typedef bool walk_reserved_fn(struct backend *backend, struct block *block, struct walk *walk);

/* Walks from `block` to the next fence, which it returns, or NULL at damage. Tallies the free
 * units. `walk_reserved` is NULL if the back end reserves none. */
HELPER struct block *store_walk_row(struct backend *backend, struct region *region,
                                    struct block *block, struct walk *walk,
                                    walk_reserved_fn *walk_reserved)
{
    struct block *last = fence_at(region->end);
    bool follows_free = false;
    for (; block->state != BLOCK_FENCE; block = block_after(block)) {
        if (units_of(block) < MIN_UNITS || units_of(block) > units_between(block, last) ||
            block->follows_free != follows_free)
            return NULL;
        follows_free = block->state == BLOCK_FREE;
        if (follows_free) {
            if (block->follows_free || *footer_before(block_after(block)) != block->units)
                return NULL;
            walk->tally += units_of(block);
        }
        if (follows_free || block->state == BLOCK_LIVE)
            walk->visit(walk, payload_of(block), payload_size(block), !follows_free);
        else if (block->state != BLOCK_RESERVED || !walk_reserved ||
                 !walk_reserved(backend, block, walk))
            return NULL;
    }
    return block->follows_free == follows_free ? block : NULL;
}

/* For a region without gaps. */
HELPER bool store_walk(struct backend *backend, struct region *region, struct walk *walk,
                       walk_reserved_fn *walk_reserved)
{
    return store_walk_row(backend, region, first_block(region), walk, walk_reserved) ==
           fence_at(region->end);
}

/* Reads nothing through `block` before it is known to lie in the heap. */
COLD static bool is_block_in(struct backend *backend, struct block *block, int16_t state)
{
    struct region *region = region_of(backend, block);
    return region && (uintptr_t)block % GRAIN == TAG_SIZE &&
           units_between(block, fence_at(region->end)) >= MIN_UNITS && block->state == state;
}

INLINE bool is_free_block(struct backend *backend, struct block *block)
{
    return is_block_in(backend, block, BLOCK_FREE);
}

/* A cycle cannot pass: the block at which it closes has the wrong link. */
HELPER bool store_check(struct backend *backend, struct store *store, size_t free_units)
{
    if (store->current && !is_free_block(backend, store->current))
        return false;
    size_t listed = store->current ? units_of(store->current) : 0, blocks = listed != 0;
    for (size_t bin = 0; bin < BIN_COUNT; bin++) {
        struct block **link = &store->bins.first[bin];
        if ((store->bins.occupied[bin / WORD_BITS] >> bin % WORD_BITS & 1) != (*link != NULL))
            return false;
        for (struct block *block; (block = *link); link = &block->next) {
            if (!is_free_block(backend, block))
                return false;
            note_suspect(backend, payload_of(block));
            if (block->link != link || block->bin != bin)
                return false;
            listed += units_of(block);
            blocks++;
        }
        note_suspect(backend, NULL);
    }
    return listed == free_units && store->free_bytes == listed * GRAIN - blocks * TAG_SIZE;
}

#endif
