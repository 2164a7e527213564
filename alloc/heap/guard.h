/* KHEAP_GUARD: a canary after each block, and poison and a spell in quarantine after each free.
 * The caller holds the heap's lock. */
#ifndef KHEAP_GUARD_H
#define KHEAP_GUARD_H

#include "state.h"
#include "trailer.h"

/* What the guard makes of a block that the back end takes for live. */
struct verdict {
    bool freed;                /* it is in quarantine */
    kheap_fault_kind_t damage; /* or 0 */
    size_t size;
    void *allocated_by;
};

#if KHEAP_GUARD

#define POISON 0xd9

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
        intact = is_filled(block, guard, POISON);
    else
        intact = is_filled(block + guard->size, guard, CANARY);
    if (!intact)
        verdict.damage = verdict.freed ? KHEAP_FAULT_USE_AFTER_FREE : KHEAP_FAULT_OVERFLOW;
    return verdict;
}

/* Frees the oldest block. The lock is dropped to report a write to it; such a block is freed only
 * if its tag has survived. */
static void guard_evict(kheap_t *heap, void *caller)
{
    struct backend *backend = &heap->backend;
    void *block = quarantine_oldest(&heap->quarantine);
    kheap_fault_t fault = {KHEAP_FAULT_CORRUPTION, block, 0, caller, NULL};
    if (backend_is_live(backend, region_of(backend, block), block)) {
        size_t usable = backend_size(backend, block);
        struct verdict verdict = guard_judge(heap, block, usable);
        fault = (kheap_fault_t){verdict.damage, block, verdict.size, caller, verdict.allocated_by};
        quarantine_pop(&heap->quarantine, usable);
        backend_free(backend, block);
    } else {
        quarantine_pop(&heap->quarantine, 0);
    }
    if (fault.kind) {
        heap_unlock(heap);
        raise_fault(heap, &fault);
        heap_lock(heap);
    }
}

/* Frees a sound block. The newest one stays in quarantine however large it is. */
static void guard_free(kheap_t *heap, void *block, void *caller)
{
    struct quarantine *queue = &heap->quarantine;
    size_t usable = backend_size(&heap->backend, block);
    size_t limit = heap->config.quarantine_bytes ? heap->config.quarantine_bytes : QUARANTINE_BYTES;
    while (queue->count == QUARANTINE_BLOCKS || (queue->count && queue->bytes + usable > limit))
        guard_evict(heap, caller);

    struct guard *guard = guard_of(block, usable);
    __builtin_memset(block, POISON, (size_t)((char *)guard - (char *)block));
    guard->seal = ~guard->seal;
    quarantine_push(queue, block, usable);
}

static void guard_flush(kheap_t *heap, void *caller)
{
    while (heap->quarantine.count)
        guard_evict(heap, caller);
}

#define guard_caller(label) ((label).allocated_by)
#define guard_note_caller(label, caller) ((label)->allocated_by = (caller))

#else

#define guard_judge(heap, block, usable) ((void)(heap), (struct verdict){.size = (usable)})
#define guard_free(heap, block, caller) ((void)(caller), backend_free(&(heap)->backend, block))
#define guard_flush(heap, caller) ((void)(caller))
#define guard_caller(label) NULL
#define guard_note_caller(label, caller) ((void)(caller))

#endif
#endif
