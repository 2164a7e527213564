/* Stand-ins for a build without caches: any back end but hybrid, or KHEAP_GUARD. Entering the cache
 * always fails, so the compiler drops the fast path, and every call goes to the back end. */
#ifndef KHEAP_CACHE_NONE_H
#define KHEAP_CACHE_NONE_H

#include "modes.h"

#define CACHED_SIZE_MAX ((size_t)0)
#define DRAIN_COST_MAX ((size_t)0)
#define BUDGET_PER_STEP ((budget_t)1)
#define UNMARKED_MEANS_UNCACHED true

struct cache_use {
    uintptr_t token;
};

struct cache_answer {
    void *block;
    size_t usable;
};

#define cache_enter(caches, core, use) ((void)(use), false)
#define cache_leave(use) ((void)0)
#define cache_take(use, size, align, answer) ((void)(align), (void)(answer), false)
#define cache_unmark_late(answer) ((void)0)
#define cache_find(use, block, found) ((void)(found), false)
#define cache_has_room(use, block, found) false
#define cache_give(block, found) false
#define cache_settle(use, home) ((void)0)
#define cache_resume(core, entered) ((struct cache_use){entered})

#define caches_init(caches) ((void)0)
#define caches_are_wanted(caches) false
#define caches_request_drain(caches) ((void)0)
#define caches_alloc(caches, core, size, align, rejected_size, may_grow)                           \
    ((void)(rejected_size), (void)(may_grow), backend_alloc(&(core)->backend, size, align))
#define caches_keep(caches, core, block, usable, was_found) false
#define caches_see_first(caches, block, usable) false
#define caches_may_hold(caches, core, block, usable) ((void)(block), (void)(usable), false)
#define caches_drain_cpu(caches, core, cpu, budget) ((void)(cpu), (void)(budget))
#define caches_should_drain_first(caches, core) false
#define caches_check(caches, core) true
#define caches_can_drain(caches, core) true

#endif
