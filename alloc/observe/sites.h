/* KHEAP_SITES: finding the site of an allocation. A site is a call stack of up to KHEAP_SITE_DEPTH
 * return addresses, collected by following frame pointers. Sites are kept in a hash table with
 * linear probing. No entry is ever removed, so a lookup needs no lock. */
#ifndef KHEAP_OBSERVE_SITES_H
#define KHEAP_OBSERVE_SITES_H

#include "observers.h"

#if KHEAP_SITES

_Static_assert(KHEAP_SITE_DEPTH >= 1 && KHEAP_SITE_DEPTH <= KHEAP_SITE_DEPTH_MAX,
               "KHEAP_SITE_DEPTH is from 1 to 16");

#define SITES_DEFAULT_MAX 1024

/* A stack that finds no place in SITE_PROBES probes is counted as "other". */
#define SITE_PROBES 32

/* A step of more than FRAME_SIZE_MAX between two frame pointers is taken for the end of
 * the stack. */
#define FRAME_SIZE_MAX ((size_t)64 << 10)

/* The walk passes over at most WRAPPERS_MAX frames of wrappers, such as malloc, to find
 * the caller. */
#define WRAPPERS_MAX 8

/* An inline port may know where the stack that holds `frame` ends. */
#ifndef KHEAP_PORT_STACK_END
#define KHEAP_PORT_STACK_END(frame) UINTPTR_MAX
#endif

/* A frame holds the caller's frame pointer and then the return address. RISC-V's frame pointer is
 * just past the two; that of x86 and Arm is at them. */
#ifdef __riscv
#define FRAME_LINK (-2)
#else
#define FRAME_LINK 0
#endif

struct call_stack {
    size_t frame[KHEAP_SITE_DEPTH];
};

HELPER bool sites_init(kheap_t *heap, struct table_room *room)
{
    struct sites *sites = &observers_of(heap)->sites;
    size_t capacity = round_up_to_power(observers_of(heap)->config->site_capacity, SITE_LIMIT);
    sites->table = take_table(room, &capacity, sizeof(struct site), SITES_DEFAULT_MAX);
    sites->mask = capacity - 1;
    if (sites->table) /* SIZE_MAX is no return address, so no stack matches "other" or claims it */
        shared_store(&sites->table->frame[0], SIZE_MAX, relaxed);
    return sites->table;
}

/* Moves *frame to the caller's frame. Returns false if the stack seems to end here. */
INLINE bool frame_ascend(const size_t **frame)
{
    size_t above = (*frame)[FRAME_LINK], step = above - (uintptr_t)*frame;
    if (!step || step > FRAME_SIZE_MAX || step % sizeof step ||
        above > KHEAP_PORT_STACK_END(*frame))
        return false;
    *frame = (const size_t *)above;
    return true;
}

/* Collects the call stack, starting with `caller`. This function is inlined into a public one, and
 * `caller` is that one's return address. If the call is `wrapped`, `caller` is the return address
 * of a frame a little further up, which has to be found first. */
ALWAYS_INLINE struct call_stack call_stack_from(void *caller, bool wrapped)
{
    struct call_stack stack = {{(uintptr_t)caller}};
    if (KHEAP_SITE_DEPTH == 1)
        return stack;
    const size_t *frame = __builtin_frame_address(0);
    for (size_t left = WRAPPERS_MAX; wrapped && frame[FRAME_LINK + 1] != stack.frame[0]; left--)
        if (!left || !frame_ascend(&frame))
            return stack;
    for (size_t depth = 1; depth < KHEAP_SITE_DEPTH && frame_ascend(&frame); depth++)
        stack.frame[depth] = frame[FRAME_LINK + 1];
    return stack;
}

/* Returns the index at which the search for a stack begins. */
INLINE size_t site_home(const struct sites *sites, struct call_stack stack)
{
    size_t hash = 0;
    for (size_t depth = 0; depth < KHEAP_SITE_DEPTH; depth++)
        hash = scatter(hash + stack.frame[depth]);
    return hash >> (WORD_BITS - 16) & sites->mask;
}

/* Acquire pairs with the release in site_claim: once frame[0] is seen, so are the other frames. */
INLINE bool site_is(struct site *site, struct call_stack stack)
{
    if (shared_load(&site->frame[0], acquire) != stack.frame[0])
        return false;
    for (size_t depth = 1; depth < KHEAP_SITE_DEPTH; depth++)
        if (shared_load(&site->frame[depth], relaxed) != stack.frame[depth])
            return false;
    return true;
}

/* Writes the stack into an empty entry, unless another hart has filled that entry first. */
INLINE void site_claim(kheap_t *heap, struct site *site, struct call_stack stack)
{
    observers_lock(heap);
    if (!shared_load(&site->frame[0], relaxed))
        for (size_t depth = KHEAP_SITE_DEPTH; depth--;)
            shared_store(&site->frame[depth], stack.frame[depth], release);
    observers_unlock(heap);
}

OUTLINE size_t site_search(kheap_t *heap, struct call_stack stack, size_t index)
{
    struct sites *sites = &observers_of(heap)->sites;
    for (size_t probes = 0; probes < SITE_PROBES; probes++, index = (index + 1) & sites->mask) {
        struct site *site = &sites->table[index];
        if (!shared_load(&site->frame[0], relaxed))
            site_claim(heap, site, stack);
        if (site_is(site, stack))
            return index;
    }
    shared_store(&sites->overflowed, 1, relaxed);
    return KHEAP_OTHER_SITE;
}

/* Returns the site of this call, shifted to its place in a record. */
ALWAYS_INLINE uint64_t sites_here(kheap_t *heap, void *caller, bool wrapped)
{
    struct sites *sites = &observers_of(heap)->sites;
    struct call_stack stack = call_stack_from(caller, wrapped);
    size_t index = site_home(sites, stack);
    if (unlikely(!site_is(&sites->table[index], stack)))
        index = site_search(heap, stack, index);
    return (uint64_t)index << SITE_SHIFT;
}

#define sites_may_have_written(heap, record) (record_site(record) <= observers_of(heap)->sites.mask)

/* Adds to the counts of a record's site. To subtract, pass negated amounts, which wrap around. */
INLINE void sites_add(kheap_t *heap, uint64_t record, size_t bytes, size_t blocks)
{
    struct site *site = &observers_of(heap)->sites.table[record_site(record)];
    shared_add(&site->bytes, bytes, relaxed);
    shared_add(&site->blocks, blocks, relaxed);
}

#if KHEAP_SCAN
/* Clears what the previous scan counted. A scan holds the heap's lock, so only one hart at a time
 * runs this function or sites_count_block. */
HELPER void sites_start_scan(kheap_t *heap)
{
    struct sites *sites = &observers_of(heap)->sites;
    for (size_t index = 0; index <= sites->mask; index++)
        for (size_t count = 0; count < SCAN_COUNTS; count++) {
            shared_store(&sites->table[index].scanned[count].bytes, 0, relaxed);
            shared_store(&sites->table[index].scanned[count].blocks, 0, relaxed);
        }
    shared_add(&sites->scans, 1, relaxed);
}

/* Counts a lost block or a head at its site. The record may be garbage, so the index is masked. */
HELPER void sites_count_block(kheap_t *heap, uint64_t record, enum scan_count count, size_t bytes)
{
    struct sites *sites = &observers_of(heap)->sites;
    struct scan_tally *tally = &sites->table[record_site(record) & sites->mask].scanned[count];
    shared_add(&tally->bytes, bytes, relaxed);
    shared_add(&tally->blocks, 1, relaxed);
}
#endif

#else

#define sites_init(heap, room) true
#define sites_may_have_written(heap, record) true
#define sites_here(heap, caller, wrapped) 0u
#define sites_add(heap, record, bytes, blocks) ((void)0)

#endif
#endif
