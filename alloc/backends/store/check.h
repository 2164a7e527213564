/* Checks of the store's free blocks and their links, for the calls that must survive a damaged
 * heap. Nothing here writes to the store, or reads through a pointer before it is known to lie in
 * the heap. */
#ifndef KHEAP_STORE_CHECK_H
#define KHEAP_STORE_CHECK_H

#include "rows.h"

/* The units from `block` up to the end of its region, or 0 if no tag can be there. */
COLD static size_t units_to_region_end(struct backend *backend, struct block *block)
{
    struct region *region = checked_region_of(backend, block);
    return region && (uintptr_t)block % GRAIN == TAG_SIZE
               ? units_between(block, fence_at(region->end))
               : 0;
}

/* Whether a tag can be at `block`, with room for the smallest block before the end of its
 * region. */
COLD static bool is_block_in(struct backend *backend, struct block *block)
{
    return units_to_region_end(backend, block) >= MIN_UNITS;
}

/* Whether the block's tag, and the tag that follows its end, lie in the heap. */
COLD static bool is_whole_block_in(struct backend *backend, struct block *block)
{
    size_t room = units_to_region_end(backend, block);
    return room >= MIN_UNITS && units_of(block) >= MIN_UNITS && units_of(block) <= room;
}

/* Whether `block`, which may be any address, is an intact free block. Once its tag says that it is
 * free, it becomes the suspect, which the user is told of if the check fails. */
HELPER bool is_free_block(struct backend *backend, struct store *store, struct block *block)
{
    if (!is_whole_block_in(backend, block) || block->state != BLOCK_FREE)
        return false;
    note_suspect(backend, payload_of(block));
    if (block == store->current)
        return store_current_is_intact(store) && !block->has_note;
    bool has_room_for_note = units_of(block) > 2 * MIN_UNITS;
    return (!block->has_note || has_room_for_note) && is_sealed_binned(store_key(store), block) &&
           has_sealed_footer(store_key(store), block_after(block));
}

/* Whether a free block can be taken out of its bin: its two links lead to blocks that link back. */
COLD HELPER bool is_linked_free_block(struct backend *backend, struct store *store,
                                      struct block *block)
{
    if (!is_free_block(backend, store, block))
        return false;
    if (block == store->current)
        return true;
    struct block *before = (struct block *)((uintptr_t)block->link - offsetof(struct block, next));
    bool is_led_to =
        block->bin < BIN_COUNT &&
        (block->link == &store->bins.first[block->bin] || is_block_in(backend, before)) &&
        *block->link == block;
    return is_led_to && (!block->next ||
                         (is_block_in(backend, block->next) && block->next->link == &block->next));
}

/* Whether the memory from the tag `first` up to the tag `after` can be freed without following a
 * damaged link: the current block and both neighbours must be intact. Either tag is NULL if there
 * is none on that side. */
COLD HELPER bool store_can_merge(struct backend *backend, struct store *store, struct block *first,
                                 struct block *after)
{
    if (store->current && !is_free_block(backend, store, store->current))
        return false;
    if (after && after->state == BLOCK_FREE && !is_linked_free_block(backend, store, after))
        return false;
    return !first || !first->follows_free ||
           (is_linked_free_block(backend, store, block_before(first)) &&
            block_after(block_before(first)) == first);
}

/* Like store_largest, but returns 0 if any block that it would look at is damaged. */
COLD HELPER size_t store_largest_if_intact(struct backend *backend, struct store *store)
{
    size_t bin = BIN_COUNT - 1;
    while (bin && !store->bins.first[bin])
        bin--;
    struct block *block = store->bins.first[bin];
    for (int probes = BIN_PROBES; block && probes; probes--, block = block->next)
        if (!is_free_block(backend, store, block))
            return 0;
    return store_can_merge(backend, store, NULL, NULL) ? store_largest(store) : 0;
}

/* Whether the bins agree with their bitmap, with the store's sums, and with the `free_units` that a
 * walk has counted. A list with a cycle fails too: the block at which it closes has the wrong
 * `link`. */
HELPER bool store_check(struct backend *backend, struct store *store, size_t free_units)
{
    if (store->current && !is_free_block(backend, store, store->current))
        return false;
    size_t listed = store->current ? units_of(store->current) : 0;
    size_t blocks = listed ? 1 : 0, spare = 0;
    for (size_t bin = 0; bin < BIN_COUNT; bin++) {
        struct block **link = &store->bins.first[bin];
        bool is_occupied = store->bins.occupied[bin / WORD_BITS] >> bin % WORD_BITS & 1;
        if (is_occupied != (*link != NULL))
            return false;
        for (struct block *block; (block = *link); link = &block->next) {
            if (!is_free_block(backend, store, block) || block->link != link || block->bin != bin)
                return false;
            listed += units_of(block);
            blocks++;
            spare += block->has_note ? *note_of(block) : 0;
        }
        note_suspect(backend, NULL);
    }
    return (listed == free_units || free_units == WALK_NOT_MADE) &&
           spare == store->bins.sweep.spare &&
           store->free_bytes == listed * GRAIN - blocks * TAG_SIZE;
}

#endif
