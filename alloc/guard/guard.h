/* KHEAP_GUARD: catching overflows and writes after free.
 *
 * The bytes after each block are filled with a canary (see trailer.h), which is checked when the
 * block is freed. A freed block is filled with FREED_FILL and waits in a queue, the quarantine,
 * before the back end gets it. If the fill has changed when the block leaves, somebody has written
 * to it. A check of the heap tests both fills too. */
#ifndef KHEAP_GUARD_H
#define KHEAP_GUARD_H

#include "trailer.h"

/* What the guard finds in a block that the back end regards as live. */
struct verdict {
    bool freed;                /* the block is in quarantine */
    kheap_fault_kind_t damage; /* 0 if the block is intact */
    size_t size;
    void *allocated_by;
};

#if KHEAP_GUARD

#define FREED_FILL 0xd9

static bool is_filled(const char *from, const void *to, uint8_t value)
{
    for (; from != to; from++)
        if ((uint8_t)*from != value)
            return false;
    return true;
}

static bool is_quarantined(const struct quarantine *queue, const void *block)
{
    for (size_t age = 0; age < min_size(queue->count, QUARANTINE_BLOCKS); age++)
        if (queue->block[(queue->oldest + age) % QUARANTINE_BLOCKS] == block)
            return true;
    return false;
}

/* Checks a block's seal, and then its canary or, if it was freed, its fill. If the seal is broken,
 * nothing in the trailer is believed. The caller holds the lock. */
static struct verdict guard_judge(kheap_t *heap, char *block, size_t usable)
{
    if (usable < TRAILER_SIZE)
        return (struct verdict){.damage = KHEAP_FAULT_CORRUPTION};
    struct guard *guard = guard_of(block, usable);
    size_t seal = guard_seal(block, guard);
    struct verdict verdict = {guard->seal == ~seal, 0, guard->size, guard->allocated_by};
    bool intact = (verdict.freed || guard->seal == seal) && guard->size <= usable - TRAILER_SIZE;
    if (!intact)
        verdict = (struct verdict){is_quarantined(&heap->quarantine, block), 0, usable, NULL};
    else if (verdict.freed)
        intact = is_filled(block, guard, FREED_FILL);
    else
        intact = is_filled(block + guard->size, guard, CANARY);
    if (!intact)
        verdict.damage = verdict.freed ? KHEAP_FAULT_USE_AFTER_FREE : KHEAP_FAULT_OVERFLOW;
    return verdict;
}

/* Takes the oldest block out of quarantine and frees it. Returns a fault, whose kind is 0 unless
 * the block has been written to. A damaged block is freed only if the back end still recognises it.
 * The caller holds the lock. */
static kheap_fault_t guard_evict(kheap_t *heap, void *caller)
{
    void *block = quarantine_oldest(&heap->quarantine);
    size_t usable = core_measure(&heap->core, block);
    struct verdict verdict = guard_judge(heap, block, usable);
    quarantine_pop(&heap->quarantine, usable);
    if (usable && !core_free_page_block(&heap->core, block, usable))
        backend_free(&heap->core.backend, block);
    return (kheap_fault_t){verdict.damage, block, verdict.size, caller, verdict.allocated_by};
}

/* Evicts blocks until the quarantine is within its limit of bytes or, with `wholly`, until it is
 * empty. The limit never evicts the newest block, however large that is. */
static void guard_drain(kheap_t *heap, bool wholly, void *caller)
{
    const struct quarantine *queue = &heap->quarantine;
    size_t limit = heap->config.quarantine_bytes ? heap->config.quarantine_bytes : QUARANTINE_BYTES;
    for (bool evicts = true; evicts;) {
        heap_lock(heap);
        evicts = wholly ? queue->count : queue->count > 1 && queue->bytes > limit;
        kheap_fault_t fault = evicts ? guard_evict(heap, caller) : (kheap_fault_t){0};
        heap_unlock(heap);
        if (fault.kind)
            raise_fault(heap, &fault);
    }
}

/* Puts an intact block in quarantine. The caller holds the lock, and this function drops it. */
static void guard_hold_and_unlock(kheap_t *heap, void *block, size_t usable, void *caller)
{
    struct quarantine *queue = &heap->quarantine;
    kheap_fault_t fault = {0};
    if (queue->count == QUARANTINE_BLOCKS)
        fault = guard_evict(heap, caller);
    struct guard *guard = guard_of(block, usable);
    unchecked_fill(block, FREED_FILL, (size_t)((char *)guard - (char *)block));
    guard->seal = ~guard->seal;
    quarantine_push(queue, block, usable);
    heap_unlock(heap);
    if (fault.kind)
        raise_fault(heap, &fault);
    guard_drain(heap, false, caller);
}

/* Returns whether a block that the back end regards as live is really freed, or damaged. */
static bool guard_rejects(kheap_t *heap, char *block, size_t usable)
{
    struct verdict verdict = guard_judge(heap, block, usable);
    return verdict.freed || verdict.damage;
}

#define guard_caller(metadata) ((metadata).allocated_by)
#define guard_note_caller(metadata, caller) ((metadata)->allocated_by = (caller))

#else

#define guard_judge(heap, block, usable) ((void)(heap), (struct verdict){.size = (usable)})
#define guard_drain(heap, wholly, caller) ((void)(caller))
#define guard_hold_and_unlock(heap, block, usable, caller) ((void)0)
#define guard_rejects(heap, block, usable) false
#define guard_caller(metadata) NULL
#define guard_note_caller(metadata, caller) ((void)(caller))

#endif
#endif
