/* The core: the back end that KHEAP_BACKEND names, its regions, and the lock over both.
 *
 * The back end only places blocks. The core gives it memory (growth.h) and takes memory away from
 * it (sweep.h finds what can go, and cut.h takes it out). The core also keeps the blocks that are a
 * whole grant (page_blocks.h), and hides that difference from the layers above (blocks.h).
 *
 * Every function in this folder is called with the lock held. None calls a hook: supply/ does
 * that. */
#ifndef KHEAP_CORE_H
#define KHEAP_CORE_H

#include "../backends/backend.h"
#include "../sync/lock.h"

#ifndef KHEAP_BACKEND
#define KHEAP_BACKEND "../backends/hybrid.c"
#endif
#include KHEAP_BACKEND

#include "defaults.h"

/* regions_of expects `struct regions` to end exactly where the back end's state begins. So its room
 * is rounded up to the back end's alignment, and it lies at the end of that room. */
#define CORE_REGIONS_ROOM                                                                          \
    ((sizeof(struct regions) + _Alignof(struct backend) - 1) / _Alignof(struct backend) *          \
     _Alignof(struct backend))

/* Whether the latest grant began where the memory before it ended. */
enum spacing { NO_GRANT_YET, GRANT_FOLLOWED, GRANT_LAY_APART };

/* See page_blocks.h. */
struct page_blocks {
    size_t bytes, idle_bytes; /* of all page blocks, and of the idle ones */
    struct page_block *idle;
    uint32_t count;

    /* The address bits that have made grants too poorly aligned to be page blocks. A request whose
     * alignment needs one of these bits clear no longer asks for a page block. */
    uint32_t misaligned;

    /* Set when a request finds no hole and takes an idle page block, and cleared when one is freed.
     * While it is set, such requests try the page blocks first: see supply/place.h. */
    bool are_in_demand;
};

struct core {
    struct lock lock;
    shared_t fail_allocation; /* attempts until a planned failure, or 0; read without the lock */
    size_t fail_growth;       /* growths until a planned failure, or 0 */
    size_t least_free;        /* the low-water mark of the back end's free bytes */
    struct page_blocks page_blocks;

    /* Growing */
    char *frontier;  /* where the latest grant ends, and so where the next may begin */
    bool adjoining;  /* the latest grant could extend a region */
    uint8_t spacing; /* an enum spacing */

    /* Giving back */
    bool gives_back;           /* there is a release hook */
    bool from_top;             /* the config's trim_from_top */
    bool is_releasing;         /* some call is handing free memory to the hook, unasked */
    uint8_t frees_until_sweep; /* see supply/give_back.h */
    uint32_t sweeps;           /* how many have come to their end */
    uintptr_t swept_from; /* without BACKEND_SWEEPS: the regions from here up have been swept */
    size_t extra_margin;  /* what is kept beyond keep_free: see supply/give_back.h */

    _Alignas(struct regions) _Alignas(struct backend) char regions[CORE_REGIONS_ROOM];
    struct backend backend;
};

INLINE struct regions *core_regions(struct core *core)
{
    return regions_of(&core->backend);
}

/* Opens the fast path, unless a failure is planned. Allocations are counted only on the slow path,
 * so until that failure every allocation has to take it. */
HELPER void core_open_fast_path(struct core *core)
{
    if (!shared_load(&core->fail_allocation, relaxed))
        backend_open(&core->backend);
}

/* Counts an allocation, and returns whether it is the one that is planned to fail. */
COLD static bool core_allocation_must_fail(struct core *core)
{
    size_t left = shared_load(&core->fail_allocation, relaxed);
    shared_store(&core->fail_allocation, left ? left - 1 : 0, relaxed);
    core_open_fast_path(core);
    return left == 1;
}

INLINE void core_reset_low_water(struct core *core)
{
    core->least_free = BACKEND_COUNTS ? backend_free_bytes(&core->backend) : 0;
}

/* Updates the low-water mark. Call this after anything that may have used free memory up. */
INLINE void core_note_low_water(struct core *core)
{
    if (BACKEND_COUNTS && unlikely(backend_free_bytes(&core->backend) < core->least_free))
        core->least_free = backend_free_bytes(&core->backend);
}

ALWAYS_INLINE void *core_alloc(struct core *core, size_t size, size_t align)
{
    void *block = backend_alloc(&core->backend, size, align);
    core_note_low_water(core);
    return block;
}

/* Makes one step of rebuilding the page map after the heap has changed size. Returns false if no
 * step was needed. */
HELPER bool core_rebuild_step(struct core *core)
{
    if (!backend_needs_rebuild(&core->backend))
        return false;
    backend_rebuild_step(&core->backend);
    core_note_low_water(core);
    return true;
}

#endif
