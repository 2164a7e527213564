/* BACKEND_FAST: all that the caches and the fast path know of a back end, beyond backend.h. Only
 * hybrid has it, and unlike backend.h it may change between releases.
 *
 * A *slot* is a block that the back end can hand out in batches. To the back end a cached block is
 * a live one. The caller holds the heap's lock, unless a comment says otherwise. */
#ifndef KHEAP_FAST_H
#define KHEAP_FAST_H

#include "idle.h"

/* Each multiple of 16 below this is a size class with slots. */
#define SMALL_LIMIT ((size_t)1024)

/* Whether a block of this length comes and goes in batches. A tag leaves 8 over. */
INLINE bool is_small_slot(size_t usable)
{
    return usable % GRAIN == 0 && usable < SMALL_LIMIT;
}

/* With many CPUs, buffers of 1, 2 and 4 KiB that are aligned to their size come and go in batches
 * too. A *row* is several of them side by side, cut or merged in one step. */
#define BUFFER_SIZE_MAX ((size_t)4 << 10)
#define BATCH_BYTES_MAX ((size_t)32 << 10)

INLINE bool is_buffer_size(size_t usable)
{
    return usable - SMALL_LIMIT <= BUFFER_SIZE_MAX - SMALL_LIMIT && is_power_of_two(usable);
}

/* A live block. It stays true for as long as the block lives. */
struct found_block {
    size_t usable;
    bool is_slot;
    size_t small_size; /* of a slot below SMALL_LIMIT; otherwise 0 */
    void *home;
    uint64_t key;
    uint64_t mark; /* that it gets when it is freed */
};

/* Giving memory back is counted in moves. A move merges one block into free memory, or returns up
 * to SLOTS_PER_WORK_UNIT slots or BUFFERS_PER_WORK_UNIT row blocks that lie together. A count may
 * end a few below 0. */
typedef ptrdiff_t budget_t;

#define SLOTS_PER_WORK_UNIT ((size_t)32)
#define BUFFERS_PER_WORK_UNIT ((size_t)8)

#ifdef BACKEND_FAST

/* ---- Without the lock ---- */

/* The usable size that a request gets: with no tag, or 0 if it needs one; and with one. */
HELPER size_t backend_untagged_size(size_t size, size_t align);
HELPER size_t backend_tagged_size(size_t size);

/* What it takes to know a block. All zero knows none. */
struct backend_view;

/* Takes any address. False if it is no live block, and in any case of doubt. */
HELPER bool backend_find(const struct backend_view *view, void *block, struct found_block *found);

/* What idle.h needs. */
HELPER uint64_t backend_key(const struct backend_view *view);

/* ---- With one CPU ---- */

HELPER bool backend_take_slot(struct backend *backend, size_t size, void **block);

/* If giving returns true, the block's `home` has to be settled, which may free memory. */
HELPER bool backend_give_slot(void *block, struct found_block *found);
HELPER void backend_settle(struct backend *backend, void *home);

/* ---- With many: each has a view of its own, and moves slots in batches ---- */

HELPER void backend_update_view(struct backend *backend, struct backend_view *view);
HELPER void backend_close_view(struct backend *backend, struct backend_view *view);
HELPER bool backend_has_slots(struct backend *backend, size_t small_size);

/* Makes a list of up to `most` marked slots, if it has slots, and returns how many. */
HELPER size_t backend_take_slots(struct backend *backend, size_t small_size,
                                 struct idle_block **list, size_t most);

/* Adds up to `most` marked row blocks to a list, all from one hole, and returns how many. `most` of
 * them take at most BATCH_BYTES_MAX bytes. */
HELPER size_t backend_take_buffers(struct backend *backend, size_t size, struct idle_block **list,
                                   size_t most);

/* ---- For any cache ---- */

HELPER const struct backend_view *backend_view(struct backend *backend);

/* Frees the first of a list of blocks of one size, at least 1 and at most `most`, and returns how
 * many. With KHEAP_HARDEN it drops all of a list that is damaged. */
HELPER size_t backend_give_blocks(struct backend *backend, struct idle_block **list, size_t usable,
                                  size_t most, budget_t *budget);

/* Whether it has so much room that every small size should have slots. */
HELPER bool backend_has_plenty(struct backend *backend);

/* Whether long blocks are running out, though much is free. */
HELPER bool backend_is_fragmented(struct backend *backend);

/* As backend_alloc, but it may refuse the last crumbs of the heap to a caller that `may_grow` it.
 */
HELPER void *backend_alloc_or_grow(struct backend *backend, size_t size, size_t align,
                                   bool may_grow);

/* As backend_free, and quicker for knowing the size. */
HELPER void backend_free_sized(struct backend *backend, void *block, size_t usable);

/* As backend_is_live has just said so: makes it likelier that backend_find will next time. */
HELPER void backend_learn(struct backend *backend, struct region *region, const void *block);

/* Whether the heap is large enough for caches. */
HELPER bool backend_is_cached(struct backend *backend);

/* Room for a cache or a record, which no walk visits; or NULL. */
HELPER void *backend_reserve(struct backend *backend, size_t size, size_t align);
HELPER void backend_unreserve(struct backend *backend, void *reserved);
HELPER bool backend_is_reserved(struct backend *backend, void *reserved, size_t size);

/* ---- For the slow path ---- */

/* Nothing above finds or takes a block before this. */
HELPER void backend_open(struct backend *backend);

/* Whether its tables do anything for such a request. They are made only for those that they do, or
 * one would land behind a long block and part it from the heap's free end. */
HELPER bool backend_has_tables_for(size_t size, size_t align);

/* Whether its tables lag behind the heap, and one bounded step of catching up. */
HELPER bool backend_needs_rebuild(struct backend *backend);
HELPER void backend_rebuild_step(struct backend *backend);

/* The size to grow for, where more than this one block would pay. It `is_short` if one block that
 * survives would keep a whole grant from going back. */
HELPER size_t backend_preferred_growth(struct backend *backend, size_t size, size_t align,
                                       bool adjoining, bool is_short);

/* Merges what it keeps idle by itself, while the moves last. */
HELPER void backend_merge_idle(struct backend *backend, budget_t *budget);

/* For the calls that must survive damage: whether backend_merge_idle, or freeing a cached or a
 * reserved block, would follow only sound links. Each takes a bounded time. */
HELPER bool backend_can_merge_idle(struct backend *backend);
HELPER bool backend_can_take_back(struct backend *backend, void *block);

/* Frees the pages of one sparse span that no live slot touches. False if no span is sparse. */
HELPER bool backend_thin(struct backend *backend);

/* Makes a visit for each free slot, with its size but not its address. */
HELPER void backend_visit_free_slots(struct backend *backend, struct walk *walk);

/* One bounded step of giving up the tables that lie outside the first memory, if no block needs
 * them. False if there is none to make. */
HELPER bool backend_drop_tables(struct backend *backend);

/* Starts to move its tables out of the grants that they lie in, if there is room elsewhere. Steps
 * of upkeep do the rest, for as long as it "renews" them. */
HELPER void backend_move_tables(struct backend *backend);
HELPER bool backend_is_rebuilding(struct backend *backend);

/* For memory that has been cut out of the heap, before it is released. The time grows with `size`.
 */
HELPER void backend_forget(struct backend *backend, const char *start, size_t size);

#endif
#endif
