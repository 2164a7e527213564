/* The buddy system, on which the buddy and slab back ends are built.
 *
 * A block of *order* n has 2^n bytes, and its offset from the region's first page boundary is a
 * multiple of 2^n. Its *buddy* is the block of the same order whose offset differs only in bit n.
 * To allocate is to halve a larger free block until it fits. A freed block merges with its buddy
 * for as long as that is free too.
 *
 * Blocks have no header. Instead the heap keeps a *note* of one byte for every 32 bytes of a region
 * (see BACKEND_NOTE_SHIFT). The note at a block's start is its order, negated while the block is
 * free. Every other note is 0, or a special value such as NOTE_INNER. */
#ifndef KHEAP_BUDDIES_H
#define KHEAP_BUDDIES_H

#include "buddies/seals.h"

/* Offsets align a block to a page at most. For a greater alignment, the caller gets an address
 * inside a larger block, and the note at that address has this value. */
#define NOTE_INNER INT8_MAX

INLINE char *buddies_start(const struct region *region)
{
    return region->start + padding(region->start, order_size(MIN_ORDER));
}

/* A block's offset from the region's first page boundary. Before that boundary the subtraction
 * wraps around, which leaves the low bits right. */
INLINE size_t buddy_offset(const struct region *region, const void *block)
{
    return (uintptr_t)block - round_up((uintptr_t)region->start, PAGE);
}

INLINE bool buddy_fits(const struct region *region, uintptr_t block, size_t order)
{
    uintptr_t end = (uintptr_t)region->end;
    return block >= (uintptr_t)region->start && block < end && end - block >= order_size(order);
}

static void buddies_insert(struct buddies *all, struct region *region, void *memory, size_t order)
{
    struct buddy *block = memory;
    *block = (struct buddy){.next = all->free[order], .link = &all->free[order]};
    buddy_seal_new(region, block);
    if (block->next) {
        block->next->link = &block->next;
        buddy_reseal(region, block->next, block->link, &block->next);
    }
    all->free[order] = block;
    all->occupied |= order_size(order);
    all->bytes += order_size(order);
    *buddy_note(region, block) = (int8_t)(-(int)order);
}

static void buddies_remove(struct buddies *all, struct region *region, void *memory, size_t order)
{
    struct buddy *block = memory;
    *block->link = block->next;
    buddies_reseal_previous(all, region, block, order);
    if (block->next) {
        block->next->link = block->link;
        buddy_reseal(region, block->next, &block->next, block->link);
    }
    all->bytes -= order_size(order);
    if (!all->free[order])
        all->occupied &= ~order_size(order);
    *buddy_note(region, block) = 0;
}

/* The order of the largest block that can start at `at`; 0 at the region's end. */
static size_t largest_order_at(const struct region *region, const char *at)
{
    size_t room = (size_t)(region->end - at);
    if (room < order_size(MIN_ORDER))
        return 0;
    return lowest_bit(buddy_offset(region, at) | order_size(highest_bit(room)));
}

/* Covers a new region with free blocks, each as large as its offset allows. */
static void buddies_add(struct buddies *all, struct region *region)
{
    size_t order;
    for (char *at = buddies_start(region); (order = largest_order_at(region, at));
         at += order_size(order))
        buddies_insert(all, region, at, order);
}

/* Takes a region's blocks off the lists, or returns false if any of it is in use. A region that is
 * wholly free has merged back into just the blocks that buddies_add made. */
static bool buddies_drop(struct buddies *all, struct region *region)
{
    size_t order;
    char *at;
    for (at = buddies_start(region); (order = largest_order_at(region, at));
         at += order_size(order))
        if (*buddy_note(region, at) != -(int)order || !buddies_trust(all, region, at, order))
            return false;
    for (at = buddies_start(region); (order = largest_order_at(region, at));
         at += order_size(order))
        buddies_remove(all, region, at, order);
    return true;
}

/* The order of the block that serves a request. Beyond a page, the alignment has to be found inside
 * it. */
static size_t order_for(size_t size, size_t align)
{
    size = align > PAGE ? max_size(size, PAGE) + align - PAGE : max_size(size, align);
    return order_of(max_size(size, order_size(MIN_ORDER)));
}

/* How large a region must be to hold such a block, with the padding that may come before it. */
static size_t buddies_need(size_t size, size_t align)
{
    size_t block = order_size(order_for(size, align));
    return block + min_size(block, PAGE);
}

static void *buddies_take(struct backend *backend, struct buddies *all, size_t size, size_t align)
{
    size_t wanted = order_for(size, align);
    if (!(all->occupied >> wanted))
        return NULL;
    size_t order = wanted + lowest_bit(all->occupied >> wanted);
    char *block = (char *)all->free[order];
    struct region *region = region_of(backend, block);
    if (!buddies_trust(all, region, block, order))
        return NULL;
    buddies_remove(all, region, block, order);
    while (order-- > wanted) /* halve the block, and free the upper half */
        buddies_insert(all, region, block + order_size(order), order);

    char *aligned = block + padding(block, align);
    *buddy_note(region, aligned) = NOTE_INNER; /* overwritten below if `aligned` is the start */
    *buddy_note(region, block) = (int8_t)wanted;
    return aligned;
}

/* The start of the block that was handed out as `address`. */
static char *buddy_holding(const struct region *region, char *address)
{
    if (*buddy_note(region, address) == NOTE_INNER)
        do
            address -= PAGE;
        while (!*buddy_note(region, address));
    return address;
}

static bool buddy_is_live(const struct region *region, const void *address)
{
    return (uintptr_t)address % order_size(MIN_ORDER) == 0 && *buddy_note(region, address) > 0;
}

static size_t buddy_size(const struct region *region, char *address)
{
    char *block = buddy_holding(region, address);
    return order_size((uint8_t)*buddy_note(region, block)) - (size_t)(address - block);
}

/* Frees the block that was handed out as `address`, and merges it with its buddy again and
 * again. */
static void buddies_give(struct buddies *all, struct region *region, char *address)
{
    char *block = buddy_holding(region, address);
    size_t order = (uint8_t)*buddy_note(region, block);
    *buddy_note(region, address) = *buddy_note(region, block) = 0;
    for (;; order++) {
        size_t size = order_size(order);
        bool is_upper = buddy_offset(region, block) & size;
        uintptr_t buddy = is_upper ? (uintptr_t)block - size : (uintptr_t)block + size;
        if (!buddy_fits(region, buddy, order) ||
            *buddy_note(region, (void *)buddy) != -(int)order ||
            !buddies_trust(all, region, (void *)buddy, order))
            break;
        buddies_remove(all, region, (void *)buddy, order);
        if (is_upper)
            block -= size;
    }
    buddies_insert(all, region, block, order);
}

static size_t buddies_largest(const struct buddies *all)
{
    return all->occupied ? order_size(highest_bit(all->occupied)) : 0;
}

/* Visits a block that is in use. Returns false if the block is damaged. */
typedef bool walk_buddy_fn(struct region *region, char *block, size_t size, struct walk *walk);

/* Visits a block as the program knows it: from the address that was handed out. */
static bool walk_whole_buddy(struct region *region, char *block, size_t size, struct walk *walk)
{
    size_t lead = 0;
    for (size_t at = PAGE; at < size; at += PAGE)
        if (*buddy_note(region, block + at) == NOTE_INNER)
            lead = at;
    walk->visit(walk, block + lead, size - lead, true);
    return true;
}

/* Visits the blocks of a region, and counts the free ones in the walk's tally. */
static bool buddies_walk(struct region *region, struct walk *walk, walk_buddy_fn *walk_used)
{
    size_t most, order;
    for (char *at = buddies_start(region); (most = largest_order_at(region, at));
         at += order_size(order)) {
        int8_t note = *buddy_note(region, at);
        order = (size_t)(note < 0 ? -note : note);
        if (order < MIN_ORDER || order > most)
            return false;
        if (note < 0) {
            walk->tally++;
            walk->visit(walk, at, order_size(order), false);
        } else if (!walk_used(region, at, order_size(order), walk)) {
            return false;
        }
    }
    return true;
}

/* Whether the lists are intact, and hold as many blocks as the walk found free. A list with a cycle
 * fails too: the block at which it closes has the wrong `link`. */
static bool buddies_check(struct backend *backend, struct buddies *all, size_t free_blocks)
{
    for (size_t order = 0; order < WORD_BITS; order++) {
        if ((all->occupied >> order & 1) != (all->free[order] != NULL))
            return false;
        for (struct buddy **link = &all->free[order]; *link; link = &(*link)->next) {
            struct region *region = region_of(backend, *link);
            if (!region || padding(*link, order_size(MIN_ORDER)) ||
                *buddy_note(region, *link) != -(int)order)
                return false;
            note_suspect(backend, *link);
            if ((*link)->link != link || !buddy_is_sealed(region, *link))
                return false;
            free_blocks--;
        }
        note_suspect(backend, NULL);
    }
    return free_blocks == 0;
}

#endif
