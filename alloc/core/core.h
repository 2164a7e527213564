/* The core: the back end that KHEAP_BACKEND names, its regions, and the lock over both. Every
 * function in this folder is called with that lock held, and none calls a hook. */
#ifndef KHEAP_CORE_H
#define KHEAP_CORE_H

#include "../backends/backend.h"
#include "../sync/lock.h"

#ifndef KHEAP_BACKEND
#define KHEAP_BACKEND "../backends/hybrid.c"
#endif
#include KHEAP_BACKEND

#include "defaults.h"

/* Rounded so that no padding comes between the regions and the back end: see regions_of. */
#define CORE_REGIONS_ROOM                                                                          \
    ((sizeof(struct regions) + _Alignof(struct backend) - 1) / _Alignof(struct backend) *          \
     _Alignof(struct backend))

/* Whether the latest grant began where the memory before it ended. */
enum spacing { NO_GRANT_YET, GRANT_FOLLOWED, GRANT_LAY_APART };

/* See page_blocks.h. */
struct page_blocks {
    size_t bytes, idle_bytes;
    struct page_block *idle;
    uint32_t count;
    uint32_t misaligned; /* bits that the hook's addresses had, and a block could not */
    bool are_in_demand;  /* a request has found no room but an idle one, and none was freed since */
};

struct core {
    struct lock lock;
    shared_t fail_allocation; /* attempts until a planned failure, or 0; read without the lock */
    size_t fail_growth;
    size_t least_free;
    struct page_blocks page_blocks;
    char *frontier;    /* where the latest grant ends */
    bool adjoining;    /* it lengthened a region */
    uint8_t spacing;   /* an enum spacing */
    bool gives_back;   /* there is a release hook */
    bool from_top;     /* trim_from_top */
    bool is_releasing; /* some call is handing free memory to the hook, unasked */
    uint8_t frees_until_sweep;
    uint32_t sweeps;      /* that have come to their end */
    uintptr_t swept_from; /* without BACKEND_SWEEPS: the regions from here up have been looked at */
    size_t extra_margin;  /* beyond keep_free: see give_back.h */
    _Alignas(struct regions) _Alignas(struct backend) char regions[CORE_REGIONS_ROOM];
    struct backend backend;
};

INLINE struct regions *core_regions(struct core *core)
{
    return regions_of(&core->backend);
}

/* A planned failure counts allocations on the slow path, so there is no other path before it. */
HELPER void core_open_fast_path(struct core *core)
{
    if (!shared_load(&core->fail_allocation, relaxed))
        backend_open(&core->backend);
}

/* Counts an allocation, and returns whether it is the one that is planned to fail. */
COLD static bool core_allocation_is_due(struct core *core)
{
    size_t left = shared_load(&core->fail_allocation, relaxed);
    shared_store(&core->fail_allocation, left - !!left, relaxed);
    core_open_fast_path(core);
    return left == 1;
}

INLINE void core_reset_low_water(struct core *core)
{
    core->least_free = BACKEND_COUNTS ? backend_free_bytes(&core->backend) : 0;
}

/* After anything that may have used free memory up. */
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

/* One step of catching up with the heap's growth. False if none was needed. */
HELPER bool core_rebuild_step(struct core *core)
{
    if (!backend_needs_rebuild(&core->backend))
        return false;
    backend_rebuild_step(&core->backend);
    core_note_low_water(core);
    return true;
}

#endif
