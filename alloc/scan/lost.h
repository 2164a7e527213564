/* The last step of a scan: counting the blocks that were not reached, and finding the head of each
 * lost structure. A leaked list has many lost blocks, but only its head shows where the bug is.
 *
 * A head is a lost block to which no other lost structure points. In a cycle, one block stands for
 * all. Two passes find the heads:
 *
 * 1. In order of address, each block that is still unreached becomes a candidate, and claims all
 *    that it reaches. So a candidate can be reached only from later candidates.
 * 2. The candidates are visited in reverse. One that is still unreached at its turn is a head. */
#ifndef KHEAP_LOST_H
#define KHEAP_LOST_H

#include "reach.h"

/* Counts a lost block and lists it for the caller, unless another hart has freed it meanwhile. */
static void count_lost(struct scan *scan, char *block)
{
    kheap_t *heap = scan->survey.heap;
    if (is_cached(heap, block, core_size(scan_core(scan), block)))
        return;
    struct call_metadata metadata = metadata_of(scan, block);
    sites_count_block(heap, metadata.record, COUNT_OF_LOST, metadata.size);
    size_t index = scan->lost++;
    if (index < scan->capacity)
        scan->out[index] = block;
}

static void count_unreached(struct scan *scan)
{
    FOR_EACH_REGION (record, core_regions(scan_core(scan))) {
        struct tree tree = tree_of(scan_core(scan), record, UNREACHED);
        for (link_t link = 0; (link = tree_after(&tree, link));)
            count_lost(scan, tree_block(&tree, link));
    }
}

static void put_all_in_trees(struct scan *scan, char *list, enum tree_kind kind)
{
    for (char *block; (block = pop_block(scan, &list));)
        put_in_tree(scan, block, kind);
}

/* Makes the first pass. The blocks that the candidates claim are then put back among the unreached,
 * so that the second pass can add up each head's structure. */
static void find_candidates(struct scan *scan)
{
    char *candidates = NULL;
    scan->read = NULL;
    FOR_EACH_REGION (record, core_regions(scan_core(scan))) {
        struct tree tree = tree_of(scan_core(scan), record, UNREACHED);
        while (*tree.root) {
            char *block = tree_remove(&tree, tree_end(&tree, false));
            push_block(scan, &candidates, block);
            read_from(scan, block);
        }
    }
    put_all_in_trees(scan, scan->read, UNREACHED);
    put_all_in_trees(scan, candidates, CANDIDATES);
}

/* Makes the second pass, from the highest region down. */
static void count_heads(struct scan *scan)
{
    struct regions *regions = core_regions(scan_core(scan));
    for (struct region_record *record = regions_down_from(regions, UINTPTR_MAX); record;
         record = record->base ? regions_down_from(regions, (uintptr_t)record->base - 1) : NULL) {
        struct tree tree = tree_of(scan_core(scan), record, CANDIDATES);
        while (*tree.root) {
            char *head = tree_remove(&tree, tree_end(&tree, true));
            sites_count_block(scan->survey.heap, metadata_of(scan, head).record, COUNT_OF_HEADS,
                              read_from(scan, head));
        }
    }
}

static void count_what_is_lost(struct scan *scan)
{
    sites_start_scan(scan->survey.heap);
    count_unreached(scan);
    find_candidates(scan);
    count_heads(scan);
}

#endif
