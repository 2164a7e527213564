/* The marking step of a scan: following pointers from the roots.
 *
 * Every block in use starts out in a tree of unreached blocks. When a word is found to point into a
 * block, the block moves to the `waiting` list, until its own words have been read. The list takes
 * the place of recursion. The caller holds the heap's lock. */
#ifndef KHEAP_REACH_H
#define KHEAP_REACH_H

#include "../survey/survey.h"
#include "unreached.h"

/* The scan's own stack frames take at most SCAN_STACK_SIZE bytes. They hold addresses of blocks, so
 * they must not be read as a root. */
#define SCAN_STACK_SIZE ((size_t)1536)

struct scan {
    struct survey survey;
    char *waiting;   /* blocks that have been reached, but not yet read */
    char *read;      /* blocks that have left `waiting` */
    uintptr_t stack; /* where the scan's frames end and the caller's registers start */
    void **out;      /* never read as a root: it may hold what an earlier scan found */
    size_t capacity, lost;
};

static struct core *scan_core(const struct scan *scan)
{
    return &scan->survey.heap->core;
}

/* An overflow may have overwritten the trailer, so the size is limited to what the block
 * can hold. */
static struct call_metadata metadata_of(const struct scan *scan, char *block)
{
    size_t usable = core_size(scan_core(scan), block);
    struct call_metadata metadata = trailer_glance(block, usable);
    metadata.size = min_size(metadata.size, without_trailer(usable));
    return metadata;
}

static void push_block(struct scan *scan, char **list, char *block)
{
    links_of(block, core_size(scan_core(scan), block))->next = *list;
    *list = block;
}

static char *pop_block(struct scan *scan, char **list)
{
    char *block = *list;
    if (block)
        *list = links_of(block, core_size(scan_core(scan), block))->next;
    return block;
}

static void put_in_tree(struct scan *scan, char *block, enum tree_kind kind)
{
    struct tree tree = tree_of(scan_core(scan), core_record_of(scan_core(scan), block), kind);
    tree_insert(&tree, block);
}

/* A block in use starts out as unreached, unless it is held, which makes it a root. */
static void add_to_scan(struct walk *walk, char *start, size_t size, bool live)
{
    struct scan *scan = CONTAINER_OF(walk, struct scan, survey.walk);
    if (!live || !is_in_use(scan->survey.heap, start, size))
        return;
    if (metadata_of(scan, start).record & RECORD_HELD)
        push_block(scan, &scan->waiting, start);
    else
        put_in_tree(scan, start, UNREACHED);
}

/* Returns false if the heap is too damaged to walk. */
static bool add_all_to_scan(struct scan *scan)
{
    struct core *core = &scan->survey.heap->core;
    if (!regions_check(core_regions(core)))
        return false;
    FOR_EACH_REGION (record, core_regions(core))
        record->spare[UNREACHED] = record->spare[CANDIDATES] = 0;
    return core_walk(core, &scan->survey.walk);
}

/* If `word` points into a block that has not been reached yet, moves that block to `waiting`. Only
 * the bytes that were asked for count; a block of 0 bytes is reached by its own address. */
static void reach(struct scan *scan, uintptr_t word)
{
    struct region_record *record = core_record_of(scan_core(scan), (void *)word);
    for (enum tree_kind kind = UNREACHED; record && kind <= CANDIDATES; kind++) {
        struct tree tree = tree_of(scan_core(scan), record, kind);
        link_t *place = tree_find(&tree, (char *)word);
        char *block = place ? tree_block(&tree, *place) : NULL;
        if (block && word - (uintptr_t)block < max_size(metadata_of(scan, block).size, 1))
            push_block(scan, &scan->waiting, tree_remove(&tree, place));
    }
}

/* Follows each aligned word in a range, except the scan's own. The sanitizers are off here, because
 * a word may be padding, or in use on another hart. */
__attribute__((__no_sanitize_address__, __no_sanitize_thread__)) static void
read_words(struct scan *scan, uintptr_t from, uintptr_t to)
{
    for (from = round_up(from, sizeof from); from < round_down(to, sizeof to);
         from += sizeof from) {
        bool is_ours = scan->stack - 1 - from < SCAN_STACK_SIZE ||
                       (from - (uintptr_t)scan->out) / sizeof from < scan->capacity;
        uintptr_t word = is_ours ? 0 : *(const volatile heap_word_t *)from;
        if (word)
            reach(scan, word);
    }
}

/* Reads a root, leaving out any part of it that lies in the heap's regions. A root that starts
 * inside a block, as a task's stack may, makes that block reachable. */
static void read_root(struct scan *scan, uintptr_t from, uintptr_t to)
{
    if (from < to)
        reach(scan, from);
    while (from && from < to) {
        struct region_record *record = regions_from(core_regions(scan_core(scan)), (void *)from);
        read_words(scan, from, record ? min_size((uintptr_t)record->base, to) : to);
        from = record ? (uintptr_t)regions_top(record) : to;
    }
}

static size_t read_block(struct scan *scan, char *block)
{
    size_t size = metadata_of(scan, block).size;
    read_words(scan, (uintptr_t)block, (uintptr_t)block + size);
    return size;
}

/* Reads blocks until none is waiting, and returns their total size. */
static size_t read_waiting(struct scan *scan)
{
    size_t bytes = 0;
    for (char *block; (block = pop_block(scan, &scan->waiting));) {
        push_block(scan, &scan->read, block);
        bytes += read_block(scan, block);
    }
    return bytes;
}

/* Reaches everything that a block leads to. Returns the size of the block and of all that was newly
 * reached. */
static size_t read_from(struct scan *scan, char *block)
{
    size_t size = read_block(scan, block);
    return size + read_waiting(scan);
}

#endif
