/* What the optional features keep at the end of each block. With none of them on, nothing.
 *
 *   | the caller's bytes | slack ............ | guard, 24 bytes | record, 8 bytes |
 *
 * A trailer is written while its block's cache is claimed or the lock is held, so a walk never
 * meets a live block without one. `usable` is the back end's size of the block throughout. */
#ifndef KHEAP_TRAILER_H
#define KHEAP_TRAILER_H

#include "../observe/observers.h"

/* All that is known of a block, from the call that asks for it until its trailer is read back. */
struct label {
    size_t size;
#if OBSERVED
    struct record record;
#endif
#if KHEAP_GUARD
    void *allocated_by;
#endif
};

struct MAY_ALIAS guard {
    size_t size;
    void *allocated_by;
    size_t seal; /* of the block's address and the two above; inverted once the block is freed */
};

#define RECORD_SIZE (OBSERVED ? sizeof(struct record) : 0)
#define GUARD_SIZE (KHEAP_GUARD ? sizeof(struct guard) : 0)
#define CANARY_MIN (KHEAP_GUARD ? 8 : 0)
#define TRAILER_SIZE (CANARY_MIN + GUARD_SIZE + RECORD_SIZE)

/* Fills the slack under KHEAP_GUARD. Not 0, -1, text, or a usual test pattern. */
#define CANARY 0xc7

/* In a record: the slack is this long or longer, and its last word is the size. */
#define LONG_SLACK UINT16_MAX

INLINE struct record *record_of(void *block, size_t usable)
{
    return (struct record *)(void *)((char *)block + usable - RECORD_SIZE);
}

INLINE struct guard *guard_of(void *block, size_t usable)
{
    return (struct guard *)(void *)((char *)block + usable - RECORD_SIZE - GUARD_SIZE);
}

INLINE size_t guard_seal(const void *block, const struct guard *guard)
{
    return scatter(scatter((uintptr_t)block) + guard->size) ^ (uintptr_t)guard->allocated_by;
}

INLINE void trailer_write(void *block, size_t usable, struct label label)
{
    (void)block, (void)usable, (void)label;
#if OBSERVED
    size_t slack = usable - label.size;
    if (!KHEAP_GUARD && usable >= LONG_SLACK && unlikely(slack >= LONG_SLACK)) {
        ((size_t MAY_ALIAS *)(void *)record_of(block, usable))[-1] = label.size;
        slack = LONG_SLACK;
    }
    record_write(record_of(block, usable), label.record, (uint16_t)slack);
#endif
#if KHEAP_GUARD
    struct guard *guard = guard_of(block, usable);
    char *slack_start = (char *)block + label.size;
    __builtin_memset(slack_start, CANARY, (size_t)((char *)guard - slack_start));
    *guard = (struct guard){label.size, label.allocated_by, 0};
    guard->seal = guard_seal(block, guard);
#endif
}

/* Without a trailer the size is all that the block can hold. */
INLINE struct label trailer_read(void *block, size_t usable)
{
    (void)block;
    struct label label = {.size = usable};
#if OBSERVED
    const struct record *record = record_of(block, usable);
    label.record = record_read(record);
    label.size -= record->slack;
    if (!KHEAP_GUARD && usable >= LONG_SLACK && unlikely(record->slack == LONG_SLACK))
        label.size = ((const size_t MAY_ALIAS *)(const void *)record)[-1];
#endif
#if KHEAP_GUARD
    label.size = guard_of(block, usable)->size;
    label.allocated_by = guard_of(block, usable)->allocated_by;
#endif
    return label;
}

#endif
