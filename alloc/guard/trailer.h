/* The trailer, in which the optional features keep their data at the end of each block. Each part
 * is there only if its feature is on, so by default a block has no trailer. On 64 bits:
 *
 *   | the caller's bytes | slack ...... | guard, 24 bytes | the scan's links, 8 | record, 8 |
 *   |<------------------------- `usable`, as the back end sees it ------------------------->|
 *
 * The record belongs to the observers (see observe/observers.h), and the links to scan/unreached.h.
 *
 * A trailer is written with the lock held, so a walk of the heap never meets a live block without
 * one. The exception is a block that another CPU is just taking from its cache. */
#ifndef KHEAP_TRAILER_H
#define KHEAP_TRAILER_H

#include "../state/state.h"

struct MAY_ALIAS guard {
    size_t size; /* as the caller asked for it */
    void *allocated_by;
    size_t seal; /* a checksum of the address and the two fields above; inverted when freed */
};

#define RECORD_SIZE (OBSERVED ? sizeof(record_t) : 0)
#define LINKS_SIZE (KHEAP_SCAN ? sizeof(uint64_t) : 0)
#define GUARD_SIZE (KHEAP_GUARD ? sizeof(struct guard) : 0)
#define CANARY_MIN (KHEAP_GUARD ? 8 : 0)
#define TRAILER_SIZE (CANARY_MIN + GUARD_SIZE + LINKS_SIZE + RECORD_SIZE)

/* A cache writes to the first ROOM_MIN bytes of a block without the lock, so the scan's links must
 * lie beyond them. */
#define ROOM_MIN (KHEAP_SCAN && CPU_CACHES ? GRAIN : 0)

INLINE size_t with_trailer(size_t size)
{
    return max_size(size, ROOM_MIN) + TRAILER_SIZE;
}

/* Returns the largest request that a block of `usable` bytes can serve. */
INLINE size_t without_trailer(size_t usable)
{
    return usable < with_trailer(0) ? 0 : usable - TRAILER_SIZE;
}

/* The guard fills the slack with CANARY, chosen not to be 0, -1, text or a common test pattern. */
#define CANARY 0xc7

/* A record has only 16 bits for the slack. From LONG_SLACK bytes on it holds just that value, which
 * is its sign bit, and the block's size is stored in the last word of the slack instead. The code
 * for this case also tests `usable`, so that the compiler can drop it for a slot. */
#define LONG_SLACK ((size_t)1 << 15)

INLINE record_t *record_of(void *block, size_t usable)
{
    return (record_t *)(void *)((char *)block + usable - RECORD_SIZE);
}

INLINE struct guard *guard_of(void *block, size_t usable)
{
    return (struct guard *)(void *)((char *)block + usable - RECORD_SIZE - LINKS_SIZE - GUARD_SIZE);
}

/* The slack's last word is free for use only without the guard, whose canary would be there. */
INLINE heap_word_t *last_word_of_slack(void *block, size_t usable)
{
    return (heap_word_t *)(void *)guard_of(block, usable) - 1;
}

INLINE size_t guard_seal(const void *block, const struct guard *guard)
{
    return scatter(scatter((uintptr_t)block) + guard->size) ^ (uintptr_t)guard->allocated_by;
}

INLINE void trailer_write(void *block, size_t usable, struct call_metadata metadata)
{
    (void)block, (void)usable, (void)metadata;
#if OBSERVED
    size_t slack = usable - metadata.size;
    if (!KHEAP_GUARD && unlikely(slack >= LONG_SLACK) && usable >= LONG_SLACK) {
        *last_word_of_slack(block, usable) = metadata.size;
        slack = LONG_SLACK;
    }
    *record_of(block, usable) = metadata.record | (uint64_t)slack << SLACK_SHIFT;
#endif
#if KHEAP_GUARD
    struct guard *guard = guard_of(block, usable);
    char *slack_start = (char *)block + metadata.size;
    unchecked_fill(slack_start, CANARY, (size_t)((char *)guard - slack_start));
    *guard = (struct guard){metadata.size, metadata.allocated_by, 0};
    guard->seal = guard_seal(block, guard);
#endif
}

#if OBSERVED
INLINE struct call_metadata metadata_in(uint64_t record, size_t usable)
{
    return (struct call_metadata){.size = usable - (size_t)(record >> SLACK_SHIFT),
                                  .record = record << (64 - SLACK_SHIFT) >> (64 - SLACK_SHIFT)};
}
#endif

/* Reads a block's metadata. If the build has no trailers, the size is all that the block
 * can hold. */
INLINE struct call_metadata trailer_read(void *block, size_t usable)
{
    (void)block;
    struct call_metadata metadata = {.size = usable};
    unchecked_begin();
#if OBSERVED
    const record_t *record = record_of(block, usable);
    metadata = metadata_in(*record, usable);
    if (!KHEAP_GUARD && unlikely((int64_t)*record < 0) && usable >= LONG_SLACK)
        metadata.size = *last_word_of_slack(block, usable);
#endif
#if KHEAP_GUARD
    metadata.size = guard_of(block, usable)->size;
    metadata.allocated_by = guard_of(block, usable)->allocated_by;
#endif
    unchecked_end();
    return metadata;
}

/* Writes the trailer of a new block and returns the block, which may be NULL. The caller holds the
 * lock. */
INLINE void *with_metadata(kheap_t *heap, void *block, struct call_metadata metadata)
{
    if (TRAILER_SIZE && block) {
        trailer_write(block, core_size(&heap->core, block), metadata);
        unpoison_memory(block, metadata.size);
    }
    return block;
}

/* Replaces the trailer of a live block. A walk reads trailers, so this takes the lock. With caches
 * for each CPU it need not, because a walk must then cope with changing trailers anyway. */
INLINE void rewrite_metadata(kheap_t *heap, void *block, size_t usable,
                             struct call_metadata metadata)
{
    bool locks = TRAILER_SIZE && !CPU_CACHES;
    if (locks)
        heap_lock(heap);
    trailer_write(block, usable, metadata);
    if (locks)
        heap_unlock(heap);
}

/* Reads a block's metadata during a walk. Another CPU may be writing the trailer of a block from
 * its cache, so the caller must be ready for a record that is garbage. */
HELPER struct call_metadata trailer_glance(void *block, size_t usable)
{
#if OBSERVED && CPU_CACHES
    if (usable < LONG_SLACK) {
        struct call_metadata metadata =
            metadata_in(shared_glance(record_of(block, usable)), usable);
        metadata.size = min_size(metadata.size, usable);
        return metadata;
    }
#endif
    return trailer_read(block, usable);
}

#endif
