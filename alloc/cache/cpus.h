/* Chooses the cache for one CPU or for many. cpus/interface.h lists what differs. */
#ifndef KHEAP_CACHE_CPUS_H
#define KHEAP_CACHE_CPUS_H

#include "cpus/interface.h"

#if CPU_CACHES
#include "cpus/many.h"
#else
#include "cpus/one.h"
#endif

#endif
