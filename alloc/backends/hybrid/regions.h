/* hybrid's dealings with whole regions: the store's, with the page map kept in step. */
#ifndef KHEAP_HYBRID_REGIONS_H
#define KHEAP_HYBRID_REGIONS_H

#include "../../regions/seams.h"
#include "tables.h"

#define BACKEND_EXTENDS 1
#define BACKEND_SHRINKS 1
#define BACKEND_RESHAPES 1

/* What to grow by for a block of up to a page: a part of the heap, within these limits. */
#define ADJOINING_SHARE 128
#define ADJOINING_MOST ((size_t)64 << 10)
#define SCATTERED_SHARE 32
#define SCATTERED_LEAST ((size_t)16 << 10)

COLD static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    return store_need(size, align);
}

/* A heap that grew by single pages would pay for the hook at every turn, and never have room for a
 * span or a table. Each grant that adjoins nothing also wastes its two ends. */
COLD HELPER size_t backend_ample(struct backend *hybrid, size_t size, size_t align, bool adjoining)
{
    size_t tables = backend_has_tables_for(size, align) ? tables_lack(hybrid) : 0;
    size_t total = heap_bytes(hybrid);
    if (hybrid->upkeep.stage == MAP_CLOSED)
        return size;
    if (size > PAGE)
        return size + tables;
    if (adjoining)
        size +=
            min_size(total / ADJOINING_SHARE, ADJOINING_MOST) + (size < SMALL_LIMIT ? 4 * size : 0);
    else /* less room for the region's records */
        size = max_size(total / SCATTERED_SHARE, SCATTERED_LEAST) - MAP_PAGE;
    return size + tables;
}

COLD static void backend_add(struct backend *hybrid, struct region *region)
{
    hybrid->view.key =
        KHEAP_HARDEN ? region_key(region) : 0xb5ad4eceda1ce2a9u ^ scatter((uintptr_t)hybrid) >> 8;
    store_add(&hybrid->store, region);
    tables_follow(hybrid, region, NULL);
}

COLD static void backend_extend(struct backend *hybrid, struct region *region, char *old_end)
{
    store_extend(&hybrid->store, region, old_end);
    tables_follow(hybrid, region, old_end);
}

COLD static bool backend_shrink(struct backend *hybrid, struct region *region, char *end)
{
    const struct region_record *record = regions_record(region);
    bool goes = end == region->start;
    if (goes && block_after(first_block(region)) != fence_at(region->end))
        return false; /* the last row may not be the first */
    if (!store_shrink(&hybrid->store, region, end))
        return false;
    size_t seams = seams_bytes(record->size - record->kept);
    map_fill(hybrid, page_number(goes ? record->base : end), page_number(region->end + seams) + 1,
             PAGE_UNKNOWN, 0);
    return true;
}

COLD static size_t backend_lack(struct backend *hybrid, struct region *region, void *block,
                                size_t size, size_t align)
{
    bool is_tagged = block && !is_gap_entry(map_get(hybrid, block));
    return store_lack(&hybrid->store, region, is_tagged ? block : NULL, size, align);
}

COLD static void backend_join(struct backend *hybrid, char *from, char *to)
{
    store_close_gap(&hybrid->store, from, true, to, true);
    struct region *region = region_of(hybrid, from);
    tables_follow(hybrid, region, region->end);
}

COLD static void backend_visit_free(struct backend *hybrid, size_t least, struct walk *walk)
{
    store_visit_free(&hybrid->store, least, walk);
}

COLD static void backend_split(struct backend *hybrid, char *stretch, char *from, char *to)
{
    store_open_gap(&hybrid->store, block_of(stretch), from, to);
}

#endif
