/* The core: the back end that KHEAP_BACKEND names, its regions, and the lock over both. Every
 * function in this folder is called with that lock held, and none calls a hook. */
#ifndef KHEAP_CORE_H
#define KHEAP_CORE_H

#include "../backends/shortcuts.h"
#include "../sync/lock.h"

#ifndef KHEAP_BACKEND
#define KHEAP_BACKEND "../backends/hybrid.c"
#endif
#include KHEAP_BACKEND

#include "defaults.h"

/* The guard has to see every free, so it does without shortcuts. */
#define CORE_HAS_SHORTCUTS (BACKEND_SHORTCUTS && !KHEAP_GUARD)

/* Rounded so that no padding comes between the regions and the back end: see regions_of. */
#define CORE_REGIONS_ROOM                                                                          \
    ((sizeof(struct regions) + _Alignof(struct backend) - 1) / _Alignof(struct backend) *          \
     _Alignof(struct backend))

struct core {
    struct lock lock;
    shared_t fail_allocation; /* attempts until a planned failure, or 0; read without the lock */
    size_t fail_growth;
    size_t least_free;
    char *frontier;  /* where the latest grant ends */
    bool adjoining;  /* it lengthened a region */
    bool gives_back; /* there is a release hook */
    _Alignas(struct regions) _Alignas(struct backend) char regions[CORE_REGIONS_ROOM];
    struct backend backend;
};

INLINE struct regions *core_regions(struct core *core)
{
    return regions_of(&core->backend);
}

/* A planned failure counts allocations on the slow path, so there is no other path before it. */
HELPER void core_open_shortcuts(struct core *core)
{
    if (CORE_HAS_SHORTCUTS && !shared_load(&core->fail_allocation, relaxed))
        backend_open_shortcuts(&core->backend);
}

/* Counts an allocation, and returns whether it is the one that is planned to fail. */
COLD static bool core_allocation_is_due(struct core *core)
{
    size_t left = shared_load(&core->fail_allocation, relaxed);
    shared_store(&core->fail_allocation, left - !!left, relaxed);
    core_open_shortcuts(core);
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

INLINE void *core_alloc(struct core *core, size_t size, size_t align, bool choosy)
{
    void *block = backend_alloc_choosily(&core->backend, size, align, choosy);
    core_note_low_water(core);
    return block;
}

HELPER bool core_resize(struct core *core, void *block, size_t size)
{
    bool resized = backend_resize(&core->backend, block, size);
    core_note_low_water(core);
    return resized;
}

/* Whether `address`, which may be anything, is a live block. */
HELPER bool core_find_slowly(struct core *core, void *address, struct found_block *found)
{
    struct region *region = region_of(&core->backend, address);
    if (unlikely(!region || !backend_is_live(&core->backend, region, address)))
        return false;
    *found = (struct found_block){backend_size(&core->backend, address), FOUND_SLOWLY, NULL, 0};
    return true;
}

/* Visits every block. False if the heap is damaged. */
COLD static bool core_walk(struct core *core, struct walk *walk)
{
    if (!regions_check(core_regions(core)))
        return false;
    FOR_EACH_REGION (record, core_regions(core))
        if (!backend_walk(&core->backend, &record->region, walk))
            return false;
    return true;
}

#endif
