/* The calls of kheap_scan.h. Every block in use starts out unreached. One that a word points into
 * waits on a list until its own words have been read, and what is left at the end is lost. */
#include "../include/kheap_scan.h"
#include "resize.h"
#include "unreached.h"

/* The most that the scan's own frames take. They hold addresses of blocks, so they are no root. */
#define SCAN_STACK_SIZE ((size_t)1536)

struct scan {
    struct survey survey;
    char *waiting;   /* reached, but not yet read */
    uintptr_t stack; /* where the scan's frames end and the caller's registers start */
    void **out;      /* no root either: it may hold what an earlier scan found */
    size_t capacity, lost;
};

static struct core *scanned(const struct scan *scan)
{
    return &scan->survey.heap->core;
}

/* An overflow may have made a trailer say anything. */
static struct label label_of(const struct scan *scan, char *block)
{
    size_t usable = core_size(scanned(scan), block);
    struct label label = trailer_glance(block, usable);
    label.size = min_size(label.size, without_trailer(usable));
    return label;
}

static void add_waiting(struct scan *scan, char *block)
{
    links_of(block, core_size(scanned(scan), block))->next = scan->waiting;
    scan->waiting = block;
}

static void enrol_block(struct walk *walk, char *start, size_t size, bool live)
{
    struct scan *scan = CONTAINER_OF(walk, struct scan, survey.walk);
    if (!live || !is_in_use(scan->survey.heap, start, size))
        return;
    struct tree tree = tree_of(scanned(scan), core_record_of(scanned(scan), start));
    if (label_of(scan, start).record & RECORD_HELD)
        add_waiting(scan, start);
    else
        tree_insert(&tree, start);
}

static bool enrol_blocks(struct scan *scan)
{
    struct core *core = &scan->survey.heap->core;
    if (!regions_check(core_regions(core)))
        return false;
    FOR_EACH_REGION (record, core_regions(core))
        *tree_of(scanned(scan), record).root = 0;
    return core_walk(core, &scan->survey.walk);
}

static void reach(struct scan *scan, uintptr_t word)
{
    struct region_record *record = core_record_of(scanned(scan), (void *)word);
    if (!record)
        return;
    struct tree tree = tree_of(scanned(scan), record);
    link_t *place = tree_find(&tree, (char *)word);
    char *block = place ? tree_block(&tree, *place) : NULL;
    if (block && word - (uintptr_t)block < max_size(label_of(scan, block).size, 1))
        add_waiting(scan, tree_remove(&tree, place));
}

/* The words may be padding, or in use on another hart. */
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

/* Reads what lies between the heap's regions. */
static void read_root(struct scan *scan, uintptr_t from, uintptr_t to)
{
    if (from < to)
        reach(scan, from);
    while (from && from < to) {
        struct region_record *record = regions_from(core_regions(scanned(scan)), (void *)from);
        read_words(scan, from, record ? min_size((uintptr_t)record->base, to) : to);
        from = record ? (uintptr_t)regions_top(record) : to;
    }
}

static void read_waiting(struct scan *scan)
{
    for (char *block; (block = scan->waiting);) {
        scan->waiting = links_of(block, core_size(scanned(scan), block))->next;
        read_words(scan, (uintptr_t)block, (uintptr_t)block + label_of(scan, block).size);
    }
}

/* Unless another hart has freed it meanwhile. */
static void count_lost(struct scan *scan, char *block)
{
    kheap_t *heap = scan->survey.heap;
    if (is_cached(heap, block, core_size(scanned(scan), block)))
        return;
    struct label label = label_of(scan, block);
    sites_add_lost(heap, label.record, label.size);
    if (scan->lost++ < scan->capacity)
        scan->out[scan->lost - 1] = block;
}

static void count_unreached(struct scan *scan)
{
    sites_start_scan(scan->survey.heap);
    FOR_EACH_REGION (record, core_regions(scanned(scan))) {
        struct tree tree = tree_of(scanned(scan), record);
        while (*tree.root)
            count_lost(scan, tree_remove(&tree, tree_lowest(&tree)));
    }
}

static uintptr_t start_of_root(const struct scan *scan, const kheap_root_t *root)
{
    return root->start || !root->end ? (uintptr_t)root->start : scan->stack;
}

/* The caller's registers lie between this function's frame and `registers_end`. */
OUTLINE size_t scan_heap(kheap_t *heap, const kheap_root_t *roots, size_t root_count, void **out,
                         size_t capacity, void *registers_end)
{
    struct scan scan = {
        .stack = (uintptr_t)__builtin_dwarf_cfa(), .out = out, .capacity = capacity};
    survey_init(&scan.survey, heap, enrol_block);
    for (size_t i = 0; i < root_count; i++)
        if ((uintptr_t)roots[i].end < start_of_root(&scan, &roots[i]))
            return KHEAP_SCAN_FAILED;

    heap_lock(heap);
    bool sound = enrol_blocks(&scan);
    if (sound) {
        reach(&scan, (uintptr_t)heap->config.context);
        read_root(&scan, scan.stack, (uintptr_t)registers_end);
        for (size_t i = 0; i < root_count; i++)
            read_root(&scan, start_of_root(&scan, &roots[i]), (uintptr_t)roots[i].end);
        read_waiting(&scan);
        count_unreached(&scan);
    }
    heap_unlock(heap);
    return sound ? scan.lost : KHEAP_SCAN_FAILED;
}

NEVER_INLINE size_t kheap_scan(kheap_t *heap, const kheap_root_t *roots, size_t root_count,
                               void **out, size_t capacity)
{
    __builtin_unwind_init(); /* saves the registers in this frame */
    size_t lost = scan_heap(heap, roots, root_count, out, capacity, __builtin_dwarf_cfa());
    OPAQUE(lost); /* a tail call would give the frame up */
    return lost;
}

kheap_site_count_t kheap_scan_site(kheap_t *heap, unsigned site)
{
    struct sites *sites = &observers_of(heap)->sites;
    if (site > sites->mask)
        return (kheap_site_count_t){.site = site};
    return (kheap_site_count_t){site, shared_load(&sites->table[site].lost_bytes, relaxed),
                                shared_load(&sites->table[site].lost_blocks, relaxed)};
}

kheap_status_t kheap_scan_hold(kheap_t *heap, void *block, bool held)
{
    size_t usable = block ? measure_block(heap, block) : 0;
    if (!usable)
        return KHEAP_INVALID;
    struct label label = trailer_read(block, usable);
    label.record = held ? label.record | RECORD_HELD : label.record & ~RECORD_HELD;
    relabel(heap, block, usable, label);
    return KHEAP_OK;
}
