/* The structure of the caches. Each CPU has one: a set of lists of freed blocks, from which it
 * serves most calls without the heap's lock. To the back end, a cached block is still a live one.
 *
 *   caches            cpu_cache
 *   +--------+        +---------------------------------+
 *   | CPU 0 -+------> | slot lists: 16, 32 ... 1008     | -> block -> block     (many CPUs only)
 *   | CPU 1  |        | exact lists: 24, 40 ... 1016    | -> block
 *   | ...    |        | exact lists, shared: to 8 KiB   | -> block -> block
 *   +--------+        +---------------------------------+
 *
 * A *slot list* holds the slots of one size class, and is refilled and spilled in batches. A tagged
 * block or a run waits on an *exact list* for the next request of just its size. There are too many
 * large sizes for a list each, so those share lists, and a list holds one size at a time. Slots
 * over 1 KiB, blocks over 8 KiB and page blocks are never cached. */
#ifndef KHEAP_CACHE_STATE_H
#define KHEAP_CACHE_STATE_H

#include "modes.h"

#define SMALL_LISTS (SMALL_LIMIT / GRAIN)
#define SLOT_LISTS (CPU_CACHES ? SMALL_LISTS : 0)
#define SHARED_LISTS ((size_t)32)
#define EXACT_LISTS (SMALL_LISTS + SHARED_LISTS)
#define CACHE_LISTS (SLOT_LISTS + EXACT_LISTS)

/* The largest block that is cached: 8 KiB, and the 8 bytes more that a tagged block can hold. */
#define CACHED_SIZE_MAX (((size_t)8 << 10) + GRAIN / 2)

/* One list holds at most this many blocks, and no more bytes than one batch can bring. */
#define LIST_CAPACITY_MAX 128
#define LIST_BYTES_MAX BATCH_BYTES_MAX

/* Limits on the capacity of the caches, which docs/harts.md states too. All of them together have
 * at most 1/4 of the heap. But while the heap can grow, each may reach CACHE_BYTES_IF_GROWING
 * whatever its share. cache_allowance may set a lower limit. */
#define CACHE_BYTES_MAX ((size_t)1 << 20)
#define CACHE_BYTES_IF_GROWING ((size_t)256 << 10)
#define ALL_CACHES_SHARE 4

struct cache_list {
    struct idle_block *first;
    _Alignas(8) int16_t room; /* how many more blocks the list can take */
    int16_t capacity;         /* `room` plus the blocks that it holds */
    uint16_t size;            /* the usable size of each of them */
    uint16_t rejected_size;   /* in an exact list, that of the last block it had no room for */
};

/* A cache is itself a block of the heap, made when its CPU first needs it. */
struct cpu_cache {
    size_t exact_limit; /* sizes below this have an exact list */
#if CPU_CACHES
    size_t small_limit;       /* sizes below this have a slot list */
    struct backend_view view; /* this CPU's copy, for identifying blocks without the lock */
    size_t drain_requests;    /* caches.drain_requests at the time when this cache was made */
#endif
    size_t bytes;      /* the capacity of all the lists together */
    size_t drain_cost; /* with one CPU, the work units that emptying full lists would take */
    size_t turn;       /* where the search for a list to shrink goes on */
    struct cache_list list[];
};

#define CACHE_SIZE (sizeof(struct cpu_cache) + CACHE_LISTS * sizeof(struct cache_list))

/* A CPU without a cache points here, which spares the fast path a test for NULL. This cache has no
 * list for any size and identifies no block, so it is never written. */
static const struct cpu_cache no_cpu_cache;
#define NO_CACHE ((struct cpu_cache *)(uintptr_t)&no_cpu_cache)

/* What leads to a CPU's cache. Changing `cache` takes both the heap's lock and the cache's. */
struct cache_handle {
#if CACHES_HAVE_LOCKS
    _Alignas(CACHE_LINE) shared_t lock;
#endif
    struct cpu_cache *cache;
};

/* CPU_COUNT rounded up to a power of two, so that the fast path can test a CPU's number with a
 * shift. A number between the two finds no cache, and the slow path then traps on it. */
#define CACHE_HANDLES ((size_t)1 << (31 - __builtin_clz(2 * CPU_COUNT - 1)))

struct caches {
    struct cache_handle cpu[CACHE_HANDLES];

    /* The heap's lock guards these. */
    _Alignas(CACHE_LINE) size_t bytes; /* the capacity of all caches together */
    size_t drain_requests; /* how often an allocation has asked for the caches to be emptied */
    size_t uncached_frees; /* with one CPU, frees that have found no cache */
};

/* The sole use of this CPU's cache, which lasts from cache_enter to cache_leave. */
struct cache_use {
    struct cache_handle *handle;
    struct cpu_cache *own; /* read it through cache_of */
    struct backend *backend;
    uintptr_t token; /* all that cache_leave needs: the interrupt state, or the locked handle */
};

/* What a request gets from the cache. */
struct cache_answer {
    void *block; /* or NULL */

    /* The block's usable size. After a miss this is 0, unless the request's list has rejected a
     * block of just the size that was needed: then it is that size, and the list should grow. */
    size_t usable;

    bool met_damage; /* the call must go on to the heap's lock, where damage is reported */
};

#endif
