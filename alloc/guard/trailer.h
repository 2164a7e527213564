/* What the optional features keep at the end of each block. With none of them on, nothing.
 *
 *   | the caller's bytes | slack ...... | guard, 24 bytes | the scan's links, 8 | record, 8 |
 *
 * A trailer is written with the lock held, so a walk never meets a live block without one, unless
 * another CPU is just taking it from its cache. `usable` is the back end's size of the block. */
#ifndef KHEAP_TRAILER_H
#define KHEAP_TRAILER_H

#include "../state/state.h"

struct MAY_ALIAS guard {
    size_t size;
    void *allocated_by;
    size_t seal; /* of the block's address and the two above; inverted once the block is freed */
};

#define RECORD_SIZE (OBSERVED ? sizeof(record_t) : 0)
#define LINKS_SIZE (KHEAP_SCAN ? sizeof(uint64_t) : 0)
#define GUARD_SIZE (KHEAP_GUARD ? sizeof(struct guard) : 0)
#define CANARY_MIN (KHEAP_GUARD ? 8 : 0)
#define TRAILER_SIZE (CANARY_MIN + GUARD_SIZE + LINKS_SIZE + RECORD_SIZE)

/* A cache writes to the start of a block without the lock, so a scan's links must lie beyond. */
#define ROOM_MIN (KHEAP_SCAN && CPU_CACHES ? GRAIN : 0)

INLINE size_t with_trailer(size_t size)
{
    return max_size(size, ROOM_MIN) + TRAILER_SIZE;
}

/* The most that can be asked for of a block of this length. */
INLINE size_t without_trailer(size_t usable)
{
    return usable < with_trailer(0) ? 0 : usable - TRAILER_SIZE;
}

/* Fills the slack under KHEAP_GUARD. Not 0, -1, text, or a usual test pattern. */
#define CANARY 0xc7

/* In a record: the slack is this long or longer, and its last word is the size. It is the
 * record's sign bit. Testing `usable` too lets the compiler drop the case for a slot. */
#define LONG_SLACK ((size_t)1 << 15)

INLINE record_t *record_of(void *block, size_t usable)
{
    return (record_t *)(void *)((char *)block + usable - RECORD_SIZE);
}

INLINE struct guard *guard_of(void *block, size_t usable)
{
    return (struct guard *)(void *)((char *)block + usable - RECORD_SIZE - LINKS_SIZE - GUARD_SIZE);
}

/* Without the guard. */
INLINE heap_word_t *last_word_of_slack(void *block, size_t usable)
{
    return (heap_word_t *)(void *)guard_of(block, usable) - 1;
}

INLINE size_t guard_seal(const void *block, const struct guard *guard)
{
    return scatter(scatter((uintptr_t)block) + guard->size) ^ (uintptr_t)guard->allocated_by;
}

INLINE void trailer_write(void *block, size_t usable, struct metadata metadata)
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
INLINE struct metadata metadata_in(uint64_t record, size_t usable)
{
    return (struct metadata){.size = usable - (size_t)(record >> SLACK_SHIFT),
                             .record = record << (64 - SLACK_SHIFT) >> (64 - SLACK_SHIFT)};
}
#endif

/* Without a trailer the size is all that the block can hold. */
INLINE struct metadata trailer_read(void *block, size_t usable)
{
    (void)block;
    struct metadata metadata = {.size = usable};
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

/* For a new block, or NULL. The caller holds the lock. */
INLINE void *with_metadata(kheap_t *heap, void *block, struct metadata metadata)
{
    if (TRAILER_SIZE && block) {
        trailer_write(block, core_size(&heap->core, block), metadata);
        unpoison_memory(block, metadata.size);
    }
    return block;
}

/* A walk reads trailers, so they are written with the lock held, unless it has to put up with the
 * caches anyway. */
INLINE void rewrite_metadata(kheap_t *heap, void *block, size_t usable, struct metadata metadata)
{
    bool locks = TRAILER_SIZE && !CPU_CACHES;
    if (locks)
        heap_lock(heap);
    trailer_write(block, usable, metadata);
    if (locks)
        heap_unlock(heap);
}

/* For a walk. Another CPU may be labelling a block from its cache, so the record may be anything.
 */
HELPER struct metadata trailer_glance(void *block, size_t usable)
{
#if OBSERVED && CPU_CACHES
    if (usable < LONG_SLACK) {
        struct metadata metadata = metadata_in(shared_glance(record_of(block, usable)), usable);
        metadata.size = min_size(metadata.size, usable);
        return metadata;
    }
#endif
    return trailer_read(block, usable);
}

#endif
