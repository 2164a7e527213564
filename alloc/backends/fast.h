/* BACKEND_FAST: the calls that the caches and the fast path make of a back end, beyond backend.h.
 * They let a block be taken or freed without the slow path, and without the caches knowing how the
 * back end works. Only hybrid has them, and unlike backend.h they may change between releases.
 *
 * A *slot* is a block without a tag that the back end can hand out in batches. To the back end, a
 * block in a cache is a live one. The caller holds the heap's lock, unless a heading says not. */
#ifndef KHEAP_FAST_H
#define KHEAP_FAST_H

#include "idle.h"

/* Each multiple of 16 below this is a size class with slots. */
#define SMALL_LIMIT ((size_t)1024)

/* Returns whether a block with this usable size is a slot below SMALL_LIMIT. The usable size of a
 * tagged block is 8 more than a multiple of 16. */
INLINE bool is_small_slot(size_t usable)
{
    return usable % GRAIN == 0 && usable < SMALL_LIMIT;
}

/* A *buffer* is a block of 1, 2 or 4 KiB that is aligned to its size. With many CPUs, buffers come
 * and go in batches too: several lie side by side, and are cut or merged in one step. */
#define BATCHED_BUFFER_MAX ((size_t)4 << 10)
#define BATCH_BYTES_MAX ((size_t)32 << 10)

INLINE bool is_buffer_size(size_t usable)
{
    return usable - SMALL_LIMIT <= BATCHED_BUFFER_MAX - SMALL_LIMIT && is_power_of_two(usable);
}

/* This is what backend_find learns about a block. It stays true for as long as the block lives. */
struct found_block {
    size_t usable;
    bool is_slot;
    size_t small_size; /* the size of a slot below SMALL_LIMIT, and otherwise 0 */
    void *home;        /* a slot's span; a cache may replace it with the list for the block */
    uint64_t key;      /* the heap's key, for idle.h */
    uint64_t mark;     /* the mark that the block gets when it is freed */
};

/* The work of freeing is counted in *work units*, so that a call can stop within its time bound.
 * One unit merges a block into free memory, or frees a batch of slots or buffers that lie together.
 * A budget is the units that are left, and may end a few below 0. */
typedef ptrdiff_t budget_t;

#define SLOTS_PER_WORK_UNIT ((size_t)32)
#define BUFFERS_PER_WORK_UNIT ((size_t)8)

#ifdef BACKEND_FAST

/* ---- Without the lock ---- */

/* Returns the usable size that an aligned request gets without a tag, or 0 if it needs one. */
HELPER size_t backend_untagged_size(size_t size, size_t align);

/* Returns the usable size that a request gets as a tagged block. */
HELPER size_t backend_tagged_size(size_t size);

/* A view is what it takes to identify blocks. A view that is all zero identifies none. */
struct backend_view;

/* Identifies a live block, given any address. Returns false for an address that is foreign or
 * freed, and also for the few live blocks that it cannot identify quickly. An address inside a live
 * slot may pass for a block: see docs/hardening.md. */
HELPER bool backend_find(const struct backend_view *view, void *block, struct found_block *found);

/* Returns the key that the functions of idle.h take. */
HELPER uint64_t backend_key(const struct backend_view *view);

/* ---- With one CPU ---- */

/* Takes a slot into *block, if one is ready for a request of this size. */
HELPER bool backend_take_slot(struct backend *backend, size_t size, void **block);

/* Frees a slot that backend_find has found. If that returns true, the caller must pass the slot's
 * `home` to backend_settle, which may free memory. */
HELPER bool backend_give_slot(void *block, struct found_block *found);
HELPER void backend_settle(struct backend *backend, void *home);

/* ---- With many CPUs: each has a view of its own, and moves slots in batches ---- */

/* A CPU's view goes out of date as the heap grows, and then identifies fewer blocks until it is
 * updated. It keeps a table of the back end's alive until it is updated or closed. */
HELPER void backend_update_view(struct backend *backend, struct backend_view *view);
HELPER void backend_close_view(struct backend *backend, struct backend_view *view);

/* Returns whether this size has any slots, free or live. */
HELPER bool backend_has_slots(struct backend *backend, size_t small_size);

/* Makes a list of up to `most` marked slots, of a size for which backend_has_slots is true. Returns
 * how many, which may be 0. */
HELPER size_t backend_take_slots(struct backend *backend, size_t small_size,
                                 struct idle_block **list, size_t most);

/* Adds up to `most` marked buffers to a list, all from one free block, and returns how many.
 * `most * size` must not exceed BATCH_BYTES_MAX. */
HELPER size_t backend_take_buffers(struct backend *backend, size_t size, struct idle_block **list,
                                   size_t most);

/* ---- For any cache ---- */

/* Returns the back end's own view, which is always up to date. */
HELPER const struct backend_view *backend_view(struct backend *backend);

/* Frees blocks from the front of a list of one size: at least one, and then more while the budget
 * lasts, up to `most`. Returns how many. A hardened build that meets damage drops the rest of the
 * list. */
HELPER size_t backend_give_blocks(struct backend *backend, struct idle_block **list, size_t usable,
                                  size_t most, budget_t *budget);

/* Returns whether the heap has so much room that every small size should have slots. */
HELPER bool backend_has_plenty(struct backend *backend);

/* Returns whether large free blocks are running out, although much memory is free. */
HELPER bool backend_is_fragmented(struct backend *backend);

/* Allocates like backend_alloc. But if the caller `may_grow` the heap, it may fail rather than use
 * up the last free bytes. */
HELPER void *backend_alloc_or_grow(struct backend *backend, size_t size, size_t align,
                                   bool may_grow);

/* Frees like backend_free, but more quickly, as the caller knows the usable size. */
HELPER void backend_free_sized(struct backend *backend, void *block, size_t usable);

/* Is told of a block that backend_is_live has just accepted, so that backend_find is more likely to
 * identify that block and its neighbours next time. */
HELPER void backend_learn(struct backend *backend, struct region *region, const void *block);

/* Returns false while the heap is too small for caches. */
HELPER bool backend_allows_caches(struct backend *backend);

/* A reserved block holds something of the heap's own, such as a cache or a record, and no walk
 * visits it. The first two return NULL if there is no room; sweep.h explains `avoided`. */
HELPER void *backend_reserve(struct backend *backend, size_t size, size_t align);
HELPER void *backend_reserve_outside(struct backend *backend, size_t size,
                                     const struct heap_stretch avoided[2]);
HELPER void backend_unreserve(struct backend *backend, void *reserved);
HELPER bool backend_is_reserved(struct backend *backend, void *reserved, size_t size);

/* ---- For the slow path ---- */

/* Lets the back end make its tables. Until then, the fast path finds and takes no block. */
HELPER void backend_open(struct backend *backend);

/* Returns whether the back end's tables would help with such a request. They are made only during a
 * request that they help. Otherwise a table would land right after a large block, and cut it off
 * from the heap's free end. */
HELPER bool backend_has_tables_for(size_t size, size_t align);

/* While the tables lag behind the heap, each call of backend_rebuild_step does a bounded part of
 * catching up. */
HELPER bool backend_needs_rebuild(struct backend *backend);
HELPER void backend_rebuild_step(struct backend *backend);

/* Returns the size to grow the heap for, where room for more than this one block would pay.
 * `adjoining` says that grants have been contiguous, and `survivors_keep_grants` that one live
 * block would keep a whole grant from going back. */
HELPER size_t backend_preferred_growth(struct backend *backend, size_t size, size_t align,
                                       bool adjoining, bool survivors_keep_grants);

/* Merges the memory that the back end itself keeps idle, for as long as the budget lasts. */
HELPER void backend_merge_idle(struct backend *backend, budget_t *budget);

/* These two are for the calls that must survive a damaged heap. They return whether
 * backend_merge_idle, or freeing a cached or reserved block, would follow only intact links. Each
 * takes a bounded time. */
HELPER bool backend_can_merge_idle(struct backend *backend);
HELPER bool backend_can_take_back(struct backend *backend, void *block);

/* Thins one sparse span: frees its pages that no live slot touches. Returns false if no span is
 * sparse. */
HELPER bool backend_thin(struct backend *backend);

/* Visits each free slot. The visit gets the slot's true size, but not its true address. */
HELPER void backend_visit_free_slots(struct backend *backend, struct walk *walk);

/* Makes one bounded step of giving up the tables that lie outside the heap's first memory, if no
 * block needs them. Returns false if there is no step to make. */
HELPER bool backend_drop_tables(struct backend *backend);

/* Starts to move the tables out of the grants that they lie in, if there is room elsewhere. The
 * caller then repeats backend_rebuild_step for as long as backend_is_rebuilding. */
HELPER void backend_move_tables(struct backend *backend);
HELPER bool backend_is_rebuilding(struct backend *backend);

/* Clears the tables of memory that has been cut out of the heap, before it is released. The time
 * that this takes grows with `size`. */
HELPER void backend_forget(struct backend *backend, const char *start, size_t size);

#endif
#endif
