/* hybrid's dealings with whole regions: the store's, with the page map kept in step. */
#ifndef KHEAP_HYBRID_REGIONS_H
#define KHEAP_HYBRID_REGIONS_H

#include "gaps.h"
#include "tables.h"

#define BACKEND_EXTENDS 1
#define BACKEND_SHRINKS 1
#define BACKEND_RESHAPES 1

COLD static void backend_add(struct backend *hybrid, struct region *region)
{
    store_add(&hybrid->store, region);
    tables_follow(hybrid, region, region->start);
}

COLD static void backend_extend(struct backend *hybrid, struct region *region, char *old_end)
{
    store_extend(&hybrid->store, region, old_end);
    tables_follow(hybrid, region, old_end);
}

COLD static bool backend_shrink(struct backend *hybrid, struct region *region, char *end)
{
    if (end == region->start && block_after(first_block(region)) != fence_at(region->end))
        return false; /* the last row may not be the first */
    if (!store_shrink(&hybrid->store, region, end))
        return false;
    map_uncover(hybrid, end, region->end);
    return true;
}

COLD static void backend_join(struct backend *hybrid, char *from, char *to)
{
    store_close_gap(&hybrid->store, from, true, to, true);
    struct region *region = region_of(hybrid, from);
    if (hybrid->tables) /* up to the first page that could be a span's */
        map_cover(hybrid, region, from, min_size(first_page_after(to), page_number(region->end)));
}

COLD static void backend_visit_free(struct backend *hybrid, size_t least, struct walk *walk)
{
    store_visit_free(&hybrid->store, least, walk);
}

COLD static void backend_split(struct backend *hybrid, char *stretch, char *from, char *to)
{
    store_open_gap(&hybrid->store, block_of(stretch), from, to);
    map_uncover(hybrid, from, to + GRAIN);
}

#endif
