/* The calls of kheap_scan.h. The scan finds leaks as a conservative collector would: it follows
 * every word that could be a pointer, starting from the roots, and the blocks that it never reaches
 * are lost. The steps are in scan/. */
#include "../include/kheap_scan.h"
#include "../scan/lost.h"

/* A root with an end but no start is the caller's own stack, as far as that is in use. */
static uintptr_t start_of_root(const struct scan *scan, const kheap_root_t *root)
{
    return root->start || !root->end ? (uintptr_t)root->start : scan->stack;
}

/* Notes for the next dump how the scan ended, and returns what kheap_scan should return. */
static size_t scan_result(kheap_t *heap, enum scan_failure failure, size_t lost)
{
    shared_store(&observers_of(heap)->sites.scan_failure, failure, relaxed);
    return failure ? KHEAP_SCAN_FAILED : lost;
}

/* kheap_scan has saved the caller's registers between this function's frame and `registers_end`. */
OUTLINE size_t scan_heap(kheap_t *heap, const kheap_root_t *roots, size_t root_count, void **out,
                         size_t capacity, void *registers_end)
{
    struct scan scan = {
        .stack = (uintptr_t)__builtin_dwarf_cfa(), .out = out, .capacity = capacity};
    survey_init(&scan.survey, heap, add_to_scan);
    for (size_t i = 0; i < root_count; i++)
        if ((uintptr_t)roots[i].end < start_of_root(&scan, &roots[i]))
            return scan_result(heap, SCAN_HAD_BAD_ROOTS, 0);

    heap_lock(heap);
    bool intact = add_all_to_scan(&scan);
    if (intact) {
        reach(&scan, (uintptr_t)heap->config.context);
        read_root(&scan, scan.stack, (uintptr_t)registers_end);
        for (size_t i = 0; i < root_count; i++)
            read_root(&scan, start_of_root(&scan, &roots[i]), (uintptr_t)roots[i].end);
        read_waiting(&scan);
        count_what_is_lost(&scan);
    }
    heap_unlock(heap);
    return scan_result(heap, intact ? SCAN_SUCCEEDED : SCAN_MET_DAMAGE, scan.lost);
}

NEVER_INLINE size_t kheap_scan(kheap_t *heap, const kheap_root_t *roots, size_t root_count,
                               void **out, size_t capacity)
{
    __builtin_unwind_init(); /* saves the registers in this frame */
    size_t lost = scan_heap(heap, roots, root_count, out, capacity, __builtin_dwarf_cfa());
    OPAQUE(lost); /* prevents a tail call, which would give up this frame */
    return lost;
}

static kheap_site_count_t scanned_at(kheap_t *heap, unsigned site, enum scan_count count)
{
    struct sites *sites = &observers_of(heap)->sites;
    if (site > sites->mask)
        return (kheap_site_count_t){.site = site};
    struct scan_tally *tally = &sites->table[site].scanned[count];
    return (kheap_site_count_t){site, shared_load(&tally->bytes, relaxed),
                                shared_load(&tally->blocks, relaxed)};
}

kheap_site_count_t kheap_scan_site(kheap_t *heap, unsigned site)
{
    return scanned_at(heap, site, COUNT_OF_LOST);
}

kheap_site_count_t kheap_scan_heads(kheap_t *heap, unsigned site)
{
    return scanned_at(heap, site, COUNT_OF_HEADS);
}

kheap_status_t kheap_scan_hold(kheap_t *heap, void *block, bool held)
{
    size_t usable = block ? measure_block(heap, block) : 0;
    if (!usable)
        return KHEAP_INVALID;
    struct call_metadata metadata = trailer_read(block, usable);
    metadata.record = held ? metadata.record | RECORD_HELD : metadata.record & ~RECORD_HELD;
    rewrite_metadata(heap, block, usable, metadata);
    return KHEAP_OK;
}
