/* The caches as the slow path sees them. */
#ifndef KHEAP_CACHES_H
#define KHEAP_CACHES_H

#include "../core/core.h"

#define HEAP_CACHES 0

#define caches_init(caches) ((void)0)
#define caches_alloc(caches, core, size, align) core_alloc(core, size, align)
#define caches_unmark(core, block) (block)
#define caches_keep(caches, core, block, usable) false
#define caches_may_hold(caches, core, block, usable) false
#define caches_seem_to_hold(caches, core, block, usable) false
#define caches_drain(caches, core, effort) ((void)0)
#define caches_take_back(caches, core, effort) ((void)0)
#define caches_check(caches, core) true

#endif
