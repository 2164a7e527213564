/* The front's side of the per-CPU caches: claiming one, and taking the lock only to open or close
 * a span. A slot always goes back to the cache that owns its span, whichever hart frees it. For a
 * back end without spans, no block is a slot and all of this is empty. */
#ifndef KHEAP_CACHES_H
#define KHEAP_CACHES_H

#include "state.h"
#include "trailer.h"

/* The caches that a walk has claimed. */
struct stillness {
    bool claimed[CPU_COUNT];
};

enum refill { REFILL_DONE, REFILL_BY_NEW_SPAN, REFILL_REFUSED };
enum opening { OPENING_DONE, OPENING_NO_ROOM, OPENING_BUSY };

#if HEAP_CACHES
#include "claims.h"

INLINE void caches_init(kheap_t *heap)
{
    for (size_t index = 0; index < CPU_COUNT; index++)
        cache_init(&heap->cpu[index].cache);
}

INLINE bool fits_slot(struct label label, size_t align)
{
    return label.size <= SLOT_MAX - TRAILER_SIZE && align <= GRAIN;
}

INLINE size_t class_of(struct label label)
{
    return class_for(label.size + TRAILER_SIZE);
}

INLINE bool take_slot(struct cpu_cache *cpu, struct label label, void **block)
{
    size_t size = round_up(label.size + TRAILER_SIZE, GRAIN);
    if (!span_take(ring_for(&cpu->cache, size)->front, size, block))
        return false;
    trailer_write(*block, size, label);
    return true;
}

/* The usual path. */
INLINE bool caches_take(kheap_t *heap, struct label label, void **block)
{
    struct cpu_cache *cpu = &heap->cpu[this_cpu()];
    if (!claim(cpu))
        return false;
    bool taken = take_slot(cpu, label, block);
    unclaim(heap, cpu);
    return taken;
}

/* For when the front span may be full. */
INLINE bool take_next_slot(struct cpu_cache *cpu, struct label label, void **block)
{
    if (!cache_has_span(&cpu->cache, class_of(label)))
        return false;
    cache_advance(&cpu->cache, class_of(label));
    return take_slot(cpu, label, block);
}

INLINE enum refill caches_refill(kheap_t *heap, struct label label, void **block)
{
    struct cpu_cache *cpu = &heap->cpu[this_cpu()];
    if (!claim(cpu))
        return REFILL_REFUSED;
    enum refill refill = REFILL_REFUSED;
    if (take_next_slot(cpu, label, block))
        refill = REFILL_DONE;
    else if (class_of(label) && backend_wants_span(&cpu->cache.ring[class_of(label)]))
        refill = REFILL_BY_NEW_SPAN;
    unclaim(heap, cpu);
    return refill;
}

INLINE enum opening caches_open_span(kheap_t *heap, struct label label, void **block)
{
    struct cpu_cache *cpu = &heap->cpu[this_cpu()];
    size_t size_class = class_of(label);
    if (!claim(cpu))
        return OPENING_BUSY;
    struct span *span = cache_recycle(&cpu->cache, size_class);
    if (!span) {
        /* A planned failure counts allocations under the lock, so no span opens before it. */
        heap_lock(heap);
        if (!heap->fail_allocation)
            span = backend_open_span(&heap->backend, &cpu->cache.ring[size_class], size_class);
        if (span)
            span_own(span, &cpu->cache);
        heap_unlock(heap);
    }
    if (span)
        cache_adopt(&cpu->cache, span, size_class);
    bool taken =
        span && (KHEAP_SMP ? take_next_slot(cpu, label, block) : take_slot(cpu, label, block));
    unclaim(heap, cpu);
    return taken ? OPENING_DONE : OPENING_NO_ROOM;
}

/* The last resort: a free slot in any CPU's cache. */
INLINE bool caches_steal(kheap_t *heap, struct label label, void **block)
{
    bool taken = false;
    for (size_t index = 0; KHEAP_SMP && !taken && index < CPU_COUNT; index++) {
        struct cpu_cache *cpu = &heap->cpu[index];
        if (claim_patiently(heap, cpu)) {
            taken = take_next_slot(cpu, label, block);
            unclaim(heap, cpu);
        }
    }
    return taken;
}

OUTLINE void close_span(kheap_t *heap, struct span *span)
{
    heap_lock(heap);
    backend_close_span(&heap->backend, span);
    heap_unlock(heap);
}

INLINE void settle(kheap_t *heap, struct span *span)
{
    struct span *surplus = cache_settle(&owner_of(heap, span)->cache, span);
    if (surplus)
        close_span(heap, surplus);
}

OUTLINE void settle_and_unclaim(kheap_t *heap, struct span *span)
{
    struct cpu_cache *cpu = owner_of(heap, span);
    settle(heap, span);
    unclaim(heap, cpu);
}

/* Frees a live slot. */
INLINE void caches_put(kheap_t *heap, struct span *span, void *block)
{
    struct cpu_cache *cpu = owner_of(heap, span);
    if (!claim(cpu))
        defer(heap, cpu, block);
    else if (unlikely(span_put(span, block)))
        settle_and_unclaim(heap, span);
    else
        unclaim(heap, cpu);
}

OUTLINE void *settle_then(void *result, kheap_t *heap, struct span *span)
{
    settle_and_unclaim(heap, span);
    return result;
}

/* The same, in a form that leaves its caller a leaf function. */
INLINE void *caches_put_then(void *result, kheap_t *heap, struct span *span, void *block)
{
    if (!KHEAP_SMP)
        return unlikely(span_put(span, block)) ? settle_then(result, heap, span) : result;
    caches_put(heap, span, block);
    return result;
}

/* Settles a doubt. If the cache cannot be claimed there is no telling, and no alarm. */
HELPER bool caches_confirm_live(kheap_t *heap, struct span *span, const void *block)
{
    struct cpu_cache *cpu = owner_of(heap, span);
    if (!claim_patiently(heap, cpu))
        return true;
    bool live = slot_is_live(span, block);
    unclaim(heap, cpu);
    return live;
}

#if KHEAP_SMP
/* Each slot is tested here, as the free that deferred it may not have been able to. Past one that
 * was freed twice the links mean nothing. */
static void free_deferred(kheap_t *heap, struct slot *slots)
{
    for (struct slot *next; slots; slots = next) {
        uintptr_t notes;
        struct span *span;
        if (!locate(heap, slots, &notes) || !span_find(notes, slots, &span) ||
            (slot_is_doubtful(span, slots) && !slot_is_live(span, slots))) {
            raise_fault(heap, &(kheap_fault_t){.kind = KHEAP_FAULT_DOUBLE_FREE, .address = slots});
            return;
        }
        next = slots->next;
        if (span_put(span, slots))
            settle(heap, span);
    }
}
#endif

/* Closes the empty spans. The caller holds neither the lock nor a claim. */
OUTLINE void caches_flush(kheap_t *heap)
{
    for (struct cpu_cache *cpu = heap->cpu; cpu < heap->cpu + CPU_COUNT; cpu++) {
        if (!claim_patiently(heap, cpu))
            continue;
        for (size_t place = 0; place < PARKED_SPANS; place++) {
            struct span *empty = cache_unpark(&cpu->cache, place);
            if (empty)
                close_span(heap, empty);
        }
        unclaim(heap, cpu);
    }
}

/* Takes the lock with every cache claimed that can be. */
INLINE void still_heap(kheap_t *heap, struct stillness *stillness)
{
    for (size_t index = 0; index < CPU_COUNT; index++)
        stillness->claimed[index] = claim_patiently(heap, &heap->cpu[index]);
    heap_lock(heap);
    for (size_t index = 0; KHEAP_SMP && index < CPU_COUNT; index++)
        heap->cpu[index].still = stillness->claimed[index];
}

INLINE void stir_heap(kheap_t *heap, const struct stillness *stillness)
{
    heap_unlock(heap);
    for (size_t index = 0; index < CPU_COUNT; index++)
        if (stillness->claimed[index])
            unclaim(heap, &heap->cpu[index]);
}

INLINE bool is_still(const struct cpu_cache *cpu)
{
    return !KHEAP_SMP || cpu->still;
}

/* A span whose owner is none of the caches is damaged, and the walk may find out. */
static inline bool span_is_still(struct backend *backend, const struct span *span)
{
    kheap_t *heap = heap_of(backend);
    for (struct cpu_cache *cpu = heap->cpu; cpu < heap->cpu + CPU_COUNT; cpu++)
        if (cpu == owner_of(heap, span))
            return is_still(cpu);
    return true;
}

INLINE bool caches_check(kheap_t *heap)
{
    for (struct cpu_cache *cpu = heap->cpu; cpu < heap->cpu + CPU_COUNT; cpu++)
        if (is_still(cpu) && !cache_check(&heap->backend, &cpu->cache))
            return false;
    return true;
}

INLINE size_t caches_largest(kheap_t *heap)
{
    size_t largest = 0;
    for (struct cpu_cache *cpu = heap->cpu; cpu < heap->cpu + CPU_COUNT; cpu++)
        if (is_still(cpu))
            largest = max_size(largest, cache_largest(&cpu->cache));
    return largest;
}

#define find_span span_find

#else

struct span;
#define caches_init(heap) ((void)0)
#define fits_slot(label, align) false
#define caches_take(heap, label, block) false
#define caches_refill(heap, label, block) REFILL_REFUSED
#define caches_open_span(heap, label, block) OPENING_BUSY
#define caches_steal(heap, label, block) false
#define caches_put(heap, span, block) ((void)(span))
#define caches_put_then(result, heap, span, block) ((void)(span), (result))
#define caches_confirm_live(heap, span, block) false
#define caches_flush(heap) ((void)0)
#define still_heap(heap, stillness) ((void)(stillness), heap_lock(heap))
#define stir_heap(heap, stillness) heap_unlock(heap)
#define caches_check(heap) true
#define caches_largest(heap) 0
#define find_span(notes, block, span) (*(span) = NULL, false)
#define slot_is_doubtful(span, block) false
#define slot_size(span) ((void)(span), (size_t)0)

#if BACKEND_SPANS
static inline bool span_is_still(struct backend *backend, const struct span *span)
{
    (void)backend, (void)span;
    return true;
}
#endif

#endif
#endif
