/* The heap's state, with the back end that KHEAP_BACKEND names, and the few steps that every part
 * of the front uses. */
#ifndef KHEAP_STATE_H
#define KHEAP_STATE_H

#include "../backends/backend.h"

#ifndef KHEAP_BACKEND
#define KHEAP_BACKEND "../backends/hybrid.c"
#endif
#include KHEAP_BACKEND

#include "../backends/defaults.h"
#include "../observe/observers.h"
#include "extents.h"
#include "lock.h"
#include "quarantine.h"
#include "windows.h"

/* The guard has to see every free, so it does without caches. */
#if BACKEND_SPANS && !KHEAP_GUARD
#define HEAP_CACHES 1
struct cpu_cache {
    _Alignas(CACHE_LINE) shared_t gate; /* see claims.h */
    struct cache cache;
    bool still; /* under the lock: claimed by the walk in progress */
};
#else
#define HEAP_CACHES 0
#endif

/* Small fields come first, where RISC-V reaches them with short instructions. */
struct kheap {
    /* Read by every hart, and seldom written. */
    struct windows windows;
    kheap_config_t config;
    size_t self_seal; /* constant, so kheap_check can test it before it trusts the lock */
#if OBSERVED
    struct observers observers;
#endif

    /* Under the lock, as are the back end and the quarantine. */
    _Alignas(CACHE_LINE) struct lock lock;
    size_t fail_allocation, fail_growth; /* attempts until a planned failure, or 0 */
    struct extent *extents;
    size_t extents_seal;
    size_t total;
    bool can_grow; /* there is a grow hook, and it did not refuse last time */

    struct backend backend;
#if KHEAP_GUARD
    struct quarantine quarantine;
#endif

#if HEAP_CACHES
    struct cpu_cache cpu[CPU_COUNT];
#endif
};

INLINE kheap_t *heap_of(struct backend *backend)
{
    return CONTAINER_OF(backend, kheap_t, backend);
}

INLINE size_t heap_bytes(struct backend *backend)
{
    return heap_of(backend)->total;
}

INLINE bool heap_can_grow(struct backend *backend)
{
    return heap_of(backend)->can_grow;
}

INLINE void heap_lock(kheap_t *heap)
{
    lock_take(&heap->lock, &heap->config);
}

INLINE void heap_unlock(kheap_t *heap)
{
    lock_drop(&heap->lock);
}

/* The caller does not hold the lock. */
COLD static void raise_fault(kheap_t *heap, const kheap_fault_t *fault)
{
    if (!heap->config.on_fault)
        __builtin_trap();
    heap->config.on_fault(heap->config.context, fault);
}

/* Counts down to a planned failure. */
INLINE bool is_due(size_t *attempts_left)
{
    return unlikely(*attempts_left) && --*attempts_left == 0;
}

OUTLINE struct region *search_regions(kheap_t *heap, const void *address)
{
    struct extent *extent = extents_from(heap->extents, address);
    if (!extent || is_below(address, extent->region.start) ||
        !is_below(address, extent->region.end))
        return NULL;
    windows_open(&heap->windows, &extent->region);
    return &extent->region;
}

INLINE struct region *region_of(struct backend *backend, const void *address)
{
    kheap_t *heap = heap_of(backend);
    struct window *window;
    return windows_find(&heap->windows, address, &window) ? window->region
                                                          : search_regions(heap, address);
}

/* As region_of, after a window has shown the address. With one CPU it still does. */
INLINE struct region *region_just_seen(kheap_t *heap, const void *address)
{
    if (KHEAP_SMP)
        return region_of(&heap->backend, address);
    return heap->windows.window[0].region;
}

/* As region_of, for a caller without the lock. The answer holds while a block there is live. */
INLINE bool locate(kheap_t *heap, const void *address, uintptr_t *notes)
{
    if (likely(windows_show(&heap->windows, address, notes)))
        return true;
    heap_lock(heap);
    struct region *region = search_regions(heap, address);
    *notes = region ? region->notes : 0;
    heap_unlock(heap);
    return region;
}

#endif
