/* Which kind of cache this build has. */
#ifndef KHEAP_CACHE_MODES_H
#define KHEAP_CACHE_MODES_H

#include "../core/core.h"

/* Each of many CPUs has a cache, so some cache may be in use even while the heap is locked. */
#define CPU_CACHES (CORE_IS_FAST && MANY_CPUS)

/* Each cache has a lock of its own, so that any CPU can drain it. This is the linked port. */
#if CPU_CACHES && !PORT_IS_INLINE
#define CACHES_HAVE_LOCKS 1
#else
#define CACHES_HAVE_LOCKS 0
#endif

#endif
