/* Runs. A run is one block that fills a gap of whole map pages, such as a page table or a stack. It
 * has no header at all: the page map's entry for its first page gives its size class.
 *
 *   entries of a run of 4 KiB:   | its class | PAGE_TAGGED | PAGE_TAGGED | PAGE_RUN_END |
 *
 * Only the entries at the two ends are written, so a run of any length takes the same time. The
 * others stay PAGE_TAGGED or PAGE_UNKNOWN. */
#ifndef KHEAP_HYBRID_RUNS_H
#define KHEAP_HYBRID_RUNS_H

#include "gaps.h"

/* Returns the page map's entry for the first page of a run. run_size is the inverse. */
INLINE ptrdiff_t run_entry(size_t size_class)
{
    return PAGE_RUN - (ptrdiff_t)(size_class - SMALL_CLASSES);
}

/* Writes the entries of a run's first and last pages. A run of one page ends up with `first`. */
static void run_write(struct backend *hybrid, char *run, size_t size, ptrdiff_t first,
                      ptrdiff_t last)
{
    size_t page = page_number(run), more = size / MAP_PAGE - 1;
    int8_t *entry = map_entry(hybrid, page);
    bool is_in_one_leaf = page % LEAF_PAGES + more < LEAF_PAGES;
    shared_store_byte(is_in_one_leaf ? entry + more : map_entry(hybrid, page + more), last);
    shared_store_byte(entry, first);
}

/* Returns a new run, or NULL if there is no room. */
OUTLINE void *run_open(struct backend *hybrid, size_t size_class, size_t size, size_t align)
{
    struct gap gap;
    gap.least = gap.most = size;
    gap.align = max_size(align, MAP_PAGE);
    if (!gap_open(hybrid, &gap, size))
        return NULL;
    run_write(hybrid, gap.from, size, run_entry(size_class), PAGE_RUN_END);
    return idle_unmark(gap.from);
}

OUTLINE void run_close(struct backend *hybrid, void *run, size_t size)
{
    run_write(hybrid, run, size, PAGE_TAGGED, PAGE_TAGGED);
    gap_count(hybrid, run, size / MAP_PAGE, -1);
    gap_close(hybrid, run, size);
}

#endif
