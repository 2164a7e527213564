/* The state of the three observers, and the record that they share at the end of each block. */
#ifndef KHEAP_OBSERVERS_H
#define KHEAP_OBSERVERS_H

#include "../include/kheap_events.h"
#include "../include/kheap_scopes.h"
#include "../include/kheap_sites.h"
#include "../sync/lock.h"
#include "cpus.h"
#include "ring.h"

#define OBSERVED (KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS)
#define TOTALLED (KHEAP_SITES || KHEAP_EVENTS)

/*   63            48   47        46    32   31     30                         0
 *   | slack, bytes   | sampled | site     | held | scope's offset from the heap |
 */
typedef uint64_t MAY_ALIAS record_t;

#define RECORD_HELD ((uint64_t)1 << 31)
#define SITE_SHIFT 32
#define SITE_LIMIT ((size_t)1 << 15)
#define RECORD_SAMPLED ((uint64_t)1 << 47)
#define SLACK_SHIFT 48

INLINE size_t record_scope(uint64_t record)
{
    /* Only the scan sets the sign, and without it this is one instruction on RISC-V. */
    return KHEAP_SCAN ? (size_t)(record % RECORD_HELD) : (size_t)(int32_t)record;
}

INLINE size_t record_site(uint64_t record)
{
    return (size_t)(record >> SITE_SHIFT) % SITE_LIMIT;
}

/* All that is known of a block, from the call that asks for it until it is freed. */
struct metadata {
    size_t size;
#if OBSERVED
    uint64_t record; /* without the slack */
#endif
#if KHEAP_GUARD
    void *allocated_by;
#endif
};

/* Every count includes the scopes inside. */
struct scope {
    struct scope_tally bytes, blocks;
    shared_t peak, refusals;
    shared_t promised; /* with a limit: bytes of the allocations under way */
    shared_t owner;    /* a CPU on which it is current, plus 1; or 0 */
    shared_t state;    /* twice its generation, plus 1 while it is open */

    /* Written under the lock. */
    struct scope *parent;
    size_t limit;
    bool plain;  /* it has neither a parent nor a limit */
    size_t open; /* open scopes, itself included */
    char name[KHEAP_SCOPE_NAME_SIZE];
#if KHEAP_EVENTS
    shared_t logged; /* the generation that the event log has been told of */
#endif
};

struct scopes {
    struct scope *table; /* the first is KHEAP_NO_SCOPE */
    size_t capacity;
    struct {
        _Alignas(CACHE_LINE) shared_t current; /* a struct scope * */
    } cpu[CPU_COUNT];
    size_t next_to_try; /* under the lock */
    shared_t refused;   /* opens that found the table full */
};

/* What the latest scan counted at a site: its lost blocks, and the heads among them with the bytes
 * of their structures. */
enum scan_count { COUNT_OF_LOST, COUNT_OF_HEADS, SCAN_COUNTS };

/* Dumps have these numbers. */
enum scan_failure { SCAN_SUCCEEDED, SCAN_HAD_BAD_ROOTS, SCAN_MET_DAMAGE };

struct scan_tally {
    shared_t bytes, blocks;
};

/* Its frames are written once, under the lock, and the first of them last. */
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
    struct site *table; /* the first is "other" */
    size_t mask;
    shared_t overflowed; /* a stack has been counted as "other" */
#if KHEAP_SCAN
    shared_t scans;
    shared_t scan_failure; /* an enum scan_failure, of the latest try */
#endif
};

struct totals {
    _Alignas(CACHE_LINE) shared_t bytes;
    shared_t peak, allocated;
    shared_t laps; /* on 32 bits, the times that `allocated` has wrapped around */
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
    shared_t dumps;
#if TOTALLED
    struct totals totals;
#endif
    _Alignas(CACHE_LINE) struct lock lock; /* "the lock" in this folder; not the heap's */
};

/* They come first in a heap, which is all that this folder knows of one. */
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

/* As section_enter and section_leave, for a dump, which has to go ahead after kheap_panic. */
#define observers_enter_section(heap) (PORT_IS_THE_LOCK ? observers_lock(heap) : (void)0)
#define observers_leave_section(heap) (PORT_IS_THE_LOCK ? observers_unlock(heap) : (void)0)
#endif

/* The memory given to kheap_create, as the tables are cut from it. */
struct table_room {
    char *memory;
    size_t size, taken;
};

/* A table of *count cleared entries, or NULL. A count of 0 becomes the default: a power of two that
 * takes about 1/32 of the memory. */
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

/* Keeps 0, the default. */
HELPER size_t round_up_to_power(size_t count, size_t most)
{
    return count ? (size_t)1 << order_of(min_size(max_size(count, 2), most)) : 0;
}

#endif
