/* The caches as the slow path sees them. */
#ifndef KHEAP_CACHES_H
#define KHEAP_CACHES_H

#include "../core/core.h"

#define HEAP_CACHES 0

#define caches_init(caches) ((void)0)
#define caches_unmark(block) (block)
#define caches_alloc(caches, core, size, align) core_alloc(core, size, align, true)
#define caches_oblige(caches, core) ((void)0)
#define caches_pass_on(found) false
#define caches_keep(caches, core, block, usable) false
#define caches_may_hold(caches, core, block, usable) false
#define caches_seem_to_hold(caches, core, block, usable) false
#define caches_drain_own(caches, core, effort) ((void)0)
#define caches_drain(caches, core, effort) ((void)0)
#define caches_ask_others(caches) ((void)0)
#define caches_check(caches, core) true

#endif
