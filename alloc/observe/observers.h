/* The state of the observers, the three features that watch allocations. Scopes say whose memory a
 * block is, sites say which code allocated it, and events say what happened when.
 *
 * Each observer has a table, taken from the heap's first memory. Each block ends in a 64-bit record
 * that links the block to those tables, so that a free knows which counts to lower. */
#ifndef KHEAP_OBSERVERS_H
#define KHEAP_OBSERVERS_H

#include "../include/kheap_events.h"
#include "../include/kheap_scopes.h"
#include "../include/kheap_sites.h"
#include "../sync/lock.h"
#include "cpus.h"
#include "ring.h"

#define OBSERVED (KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS)
/* With sites or events, the heap also counts its live bytes as a whole: see totals.h. */
#define TOTALLED (KHEAP_SITES || KHEAP_EVENTS)

/* A block's record:
 *
 *   63            48   47        46    32   31     30                         0
 *   | slack, bytes   | sampled | site     | held | scope's offset from the heap |
 *
 * The slack is the block's usable size less the size that was asked for. A sampled block has its
 * events recorded. A held block is a root for the scan: see kheap_scan_hold. */
typedef uint64_t MAY_ALIAS record_t;

#define RECORD_HELD ((uint64_t)1 << 31)
#define SITE_SHIFT 32
#define SITE_LIMIT ((size_t)1 << 15)
#define RECORD_SAMPLED ((uint64_t)1 << 47)
#define SLACK_SHIFT 48

INLINE size_t record_scope(uint64_t record)
{
    /* Without the scan, bit 31 is never set, and sign extension is one instruction on RISC-V. */
    return KHEAP_SCAN ? (size_t)(record % RECORD_HELD) : (size_t)(int32_t)record;
}

INLINE size_t record_site(uint64_t record)
{
    return (size_t)(record >> SITE_SHIFT) % SITE_LIMIT;
}

/* A block's metadata: what the heap knows of it, from the call that asks for it until it is freed.
 * Between calls it is kept in the block's trailer: see guard/trailer.h. */
struct call_metadata {
    size_t size; /* as the caller asked for it */
#if OBSERVED
    uint64_t record; /* without the slack */
#endif
#if KHEAP_GUARD
    void *allocated_by;
#endif
};

/* An entry of the table of scopes. Its bytes, blocks and peak include the scopes inside it. */
struct scope {
    struct scope_tally bytes, blocks;
    shared_t peak, refusals;
    shared_t promised; /* with a limit: bytes of the allocations under way */
    shared_t owner;    /* 1 + the number of one CPU on which it is current; or 0 */
    shared_t state;    /* twice its generation, plus 1 while it is open */

    /* The fields below are written under the lock. */
    struct scope *parent;
    size_t limit; /* in bytes; 0 for none */
    bool plain;   /* the scope has neither a parent nor a limit */
    size_t open;  /* how many scopes within this one are open, itself included */
    char name[KHEAP_SCOPE_NAME_SIZE];
#if KHEAP_EVENTS
    shared_t logged; /* the generation that the event log has been told of */
#endif
};

struct scopes {
    struct scope *table; /* entry 0 is KHEAP_NO_SCOPE */
    size_t capacity;
    struct {
        _Alignas(CACHE_LINE) shared_t current; /* a struct scope * */
    } cpu[CPU_COUNT];
    size_t next_to_try; /* where the search for a vacant entry resumes; under the lock */
    shared_t refused;   /* calls of kheap_scope_open that found the table full */
};

/* A scan counts two things at each site: the lost blocks, and the heads among them (see
 * scan/lost.h). The bytes of a head are those of its whole structure. */
enum scan_count { COUNT_OF_LOST, COUNT_OF_HEADS, SCAN_COUNTS };

/* The values of scan_failure appear in dumps, so they must not change. */
enum scan_failure { SCAN_SUCCEEDED, SCAN_HAD_BAD_ROOTS, SCAN_MET_DAMAGE };

struct scan_tally {
    shared_t bytes, blocks;
};

/* An entry of the table of sites: a call stack, and what is live of all that it has allocated. The
 * frames are written once, under the lock. frame[0] is written last, and is 0 in an empty entry. */
struct site {
    shared_t bytes, blocks;
    shared_t frame[KHEAP_SITE_DEPTH];
#if KHEAP_SCAN
    struct scan_tally scanned[SCAN_COUNTS];
#endif
#if KHEAP_EVENTS
    shared_t logged;
#endif
};

struct sites {
    struct site *table;  /* entry 0 is "other", for stacks that find no room */
    size_t mask;         /* the table's capacity, less 1 */
    shared_t overflowed; /* a stack has been counted as "other" */
#if KHEAP_SCAN
    shared_t scans;
    shared_t scan_failure; /* the enum scan_failure of the latest attempt to scan */
#endif
};

struct totals {
    _Alignas(CACHE_LINE) shared_t bytes;
    shared_t peak, allocated;
    shared_t laps; /* on 32 bits, how often `allocated` has wrapped around */
};

#if OBSERVED
struct observers {
#if KHEAP_SCOPES
    struct scopes scopes;
#endif
#if KHEAP_SITES
    struct sites sites;
#endif
#if KHEAP_EVENTS
    struct events events;
#endif
    const kheap_config_t *config;
    shared_t dumps; /* how many have been started */
#if TOTALLED
    struct totals totals;
#endif
    _Alignas(CACHE_LINE) struct lock lock; /* "the lock" in this folder; not the heap's */
};

/* The observers are the first member of a heap. This folder knows nothing else of its layout. */
INLINE struct observers *observers_of(kheap_t *heap)
{
    return (struct observers *)(void *)heap;
}

INLINE void observers_lock(kheap_t *heap)
{
    lock_take(&observers_of(heap)->lock, observers_of(heap)->config);
}

INLINE void observers_unlock(kheap_t *heap)
{
    lock_drop(&observers_of(heap)->lock);
}

/* These two macros do what section_enter and section_leave do, but through the observers' lock.
 * kheap_panic breaks that lock, so a dump can still go ahead after a crash. */
#define observers_enter_section(heap) (PORT_IS_THE_LOCK ? observers_lock(heap) : (void)0)
#define observers_leave_section(heap) (PORT_IS_THE_LOCK ? observers_unlock(heap) : (void)0)
#endif

/* The memory that was given to kheap_create, and how much of it has been taken so far. */
struct table_room {
    char *memory;
    size_t size, taken;
};

/* Returns a table of *count cleared entries, or NULL if there is no room. A count of 0 is replaced
 * by the default: a power of two that takes about 1/32 of the memory, from 4 to `default_max`. */
HELPER void *take_table(struct table_room *room, size_t *count, size_t entry_size,
                        size_t default_max)
{
    if (!*count)
        *count = min_size((size_t)1 << highest_bit(room->size / 32 / entry_size | 4), default_max);
    size_t start = room->taken + padding(room->memory + room->taken, CACHE_LINE);
    if (start > room->size || *count > (room->size - start) / entry_size)
        return NULL;
    room->taken = start + *count * entry_size;
    return __builtin_memset(room->memory + start, 0, *count * entry_size);
}

/* Rounds a capacity up to a power of two, after limiting it to between 2 and `most`. A capacity of
 * 0 asks for the default, and stays 0. */
HELPER size_t round_up_to_power(size_t count, size_t most)
{
    return count ? (size_t)1 << order_of(min_size(max_size(count, 2), most)) : 0;
}

#endif
