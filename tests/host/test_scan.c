/* kheap_scan.h. A scan reads its caller's registers, so the blocks that are to be lost are made in
 * functions of their own, and are known here only by inverted addresses. */
#include <kheap_scan.h>
#include <kheap_scopes.h>

#include "rig.h"

#define APART __attribute__((noinline))
#define NODES ((size_t)2000)
#define EDGES 3

static void *anchors[16];
static const kheap_root_t ANCHORS = {anchors, anchors + COUNT(anchors)};
static void *found[NODES];

static uintptr_t hidden(const void *block)
{
    return ~(uintptr_t)block;
}

static void *shown(uintptr_t block)
{
    return (void *)~block;
}

static void start(size_t size, enum growth growth)
{
    memset(anchors, 0, sizeof anchors);
    rig_open(size, growth);
}

/* The padding of the scan's first frame would hold what earlier calls left there. */
APART __attribute__((no_sanitize_address)) static void wipe_stack(void)
{
    volatile char stack[8 * KIB];
    for (size_t i = 0; i < sizeof stack; i++)
        stack[i] = 0;
}

#define scan(roots, count) (wipe_stack(), kheap_scan(rig.heap, roots, count, found, COUNT(found)))

/* The pointer at `offset` goes to an anchor, unless that is NULL. */
APART static uintptr_t make_block(size_t size, size_t align, void **anchor, size_t offset)
{
    char *block = kheap_alloc_aligned(rig.heap, size, align);
    assert_non_null(block);
    if (anchor)
        *anchor = block + offset;
    return hidden(block);
}

APART static void point(uintptr_t from, size_t word, uintptr_t to, size_t offset)
{
    ((char **)shown(from))[word] = (char *)shown(to) + offset;
}

APART static kheap_status_t hold(uintptr_t block, bool held)
{
    return kheap_scan_hold(rig.heap, shown(block), held);
}

TEST(a_pointer_to_any_byte_keeps_a_block)
{
    start(4 * MIB, FIXED);
    const size_t sizes[] = {0, 1, 72, 1000, 4096, 70000};
    for (size_t i = 0; i < COUNT(sizes); i++) {
        make_block(sizes[i], 16, &anchors[2 * i], 0);
        make_block(sizes[i], 1, &anchors[2 * i + 1], sizes[i] - !!sizes[i]);
    }
    volatile uintptr_t passed = make_block(72, 16, &anchors[15], 72);
    assert_int_equal(scan(&ANCHORS, 1), 1);
    assert_true(hidden(found[0]) == passed);
}

TEST(lost_blocks_are_counted_by_site_until_the_next_scan)
{
    start(MIB, FIXED);
    volatile uintptr_t ring[] = {make_block(40, 16, NULL, 0), make_block(50, 16, NULL, 0)};
    point(ring[0], 0, ring[1], 0);
    point(ring[1], 0, ring[0], 0);
    for (volatile size_t lost = 2, pass = 0; pass < 3; pass++, lost = pass < 2 ? 2 : 0) {
        assert_int_equal(scan(&ANCHORS, 1), lost);
        size_t cursor = 0, bytes = 0, blocks = 0;
        for (kheap_site_t site; kheap_site_next(rig.heap, &cursor, &site);) {
            kheap_site_count_t count = kheap_scan_site(rig.heap, site.live.site);
            assert_int_equal(count.blocks, lost ? site.live.blocks : 0);
            bytes += count.bytes, blocks += count.blocks;
        }
        assert_true(blocks == lost && bytes == (lost ? 90 : 0));
        if (pass == 1)
            point(hidden(anchors), 0, ring[1], 8);
    }
    assert_int_equal(kheap_scan_site(rig.heap, 1u << 20).blocks, 0);
}

APART static uintptr_t move_and_hand_over(uintptr_t block)
{
    void *moved = kheap_realloc(rig.heap, shown(block), 9000);
    memset((void **)moved + 1, 0, 9000 - sizeof(void *));
#if KHEAP_SCOPES
    kheap_scope_t scope;
    kheap_scope_open(rig.heap, "device", KHEAP_NO_SCOPE, 0, &scope);
    assert_int_equal(kheap_scope_adopt(rig.heap, scope, moved), KHEAP_OK);
#endif
    return hidden(moved);
}

APART static void release(uintptr_t block)
{
    kheap_free(rig.heap, shown(block));
}

TEST(a_held_block_is_a_root_until_it_is_freed)
{
    start(MIB, FIXED);
    volatile uintptr_t held = make_block(64, 16, NULL, 0);
    point(held, 0, make_block(64, 16, NULL, 0), 0);
    assert_int_equal(hold(held, true), KHEAP_OK);
    assert_int_equal(scan(NULL, 0), 0);
    held = move_and_hand_over(held);
    assert_int_equal(scan(NULL, 0), 0);
    assert_int_equal(hold(held, false), KHEAP_OK);
    assert_int_equal(scan(NULL, 0), 2);

    hold(held, true);
    release(held);
    assert_int_equal(hold(held, true), KHEAP_INVALID);
    assert_int_equal(kheap_scan_hold(rig.heap, NULL, true), KHEAP_INVALID);
    make_block(9000, 16, NULL, 0);
    assert_int_equal(scan(NULL, 0), 2);
    assert_true(kheap_check(rig.heap));
}

TEST(a_root_may_contain_the_heap_or_lie_in_it)
{
    static struct {
        void *before;
        char memory[256 * KIB];
        void *after;
    } bss;
    start(MIB, FIXED);
    kheap_t *rigs_heap = rig.heap;
    rig.heap = kheap_create(bss.memory, sizeof bss.memory, NULL);
    make_block(24, 16, &bss.before, 0);
    make_block(24, 16, &bss.after, 0);
    volatile uintptr_t stack = make_block(512, 16, NULL, 0);
    point(stack, 40, make_block(24, 16, NULL, 0), 0);

    static kheap_root_t roots[2] = {{&bss, &bss + 1}};
    assert_int_equal(scan(roots, 1), 2);
    point(hidden(&roots[1]), 0, stack, 100);
    point(hidden(&roots[1]), 1, stack, 512);
    assert_int_equal(scan(roots, 2), 0);
    rig.heap = rigs_heap;
}

/* The sanitizer may keep a local elsewhere than on the stack. */
APART __attribute__((no_sanitize_address)) static size_t scan_stack_up_to(void *top)
{
    void *volatile local = NULL;
    make_block(24, 16, (void **)&local, 0);
    size_t lost = scan(&((kheap_root_t){NULL, top}), 1);
    assert_non_null(local);
    return lost;
}

TEST(the_callers_stack_and_registers_are_read)
{
    start(MIB, FIXED);
    void *block = kheap_alloc(rig.heap, 24);
    assert_int_equal(scan_stack_up_to(__builtin_dwarf_cfa()), 0);
    kheap_free(rig.heap, block);
}

TEST(senseless_roots_and_a_damaged_heap_are_refused)
{
    start(MIB, FIXED);
    assert_true(scan(&((kheap_root_t){anchors + 1, anchors}), 1) == KHEAP_SCAN_FAILED);
    assert_int_equal(scan(&((kheap_root_t){NULL, NULL}), 1), 0);
    void **base = kheap_alloc(rig.heap, 3000);
    while (*base != rig.memory) /* back to the region's record */
        base--;
    *base = anchors;
    assert_true(scan(&ANCHORS, 1) == KHEAP_SCAN_FAILED);
    *base = rig.memory;
}

APART static size_t fill_with_a_list(size_t size)
{
    size_t count = 0;
    for (void **node; (node = kheap_alloc(rig.heap, size)); count++) {
        *node = anchors[0];
        anchors[0] = (char *)node + size / 2;
    }
    return count;
}

TEST(a_full_heap_that_is_one_long_list)
{
    start(4 * MIB, FIXED);
    volatile size_t count = fill_with_a_list(24) + fill_with_a_list(sizeof(void *));
    assert_true(count > 20000);
    assert_int_equal(scan(&ANCHORS, 1), 0);
    anchors[0] = NULL;
    assert_int_equal(scan(&ANCHORS, 1), count);
    assert_true(kheap_check(rig.heap));
}

static struct node {
    uintptr_t block;
    size_t size, edge[EDGES];
    bool reached;
} nodes[NODES];

static size_t follow(size_t index)
{
    if (index >= NODES || nodes[index].reached)
        return 0;
    nodes[index].reached = true;
    size_t count = 1;
    for (size_t edge = 0; edge < EDGES; edge++)
        count += follow(nodes[index].edge[edge]);
    return count;
}

/* Returns how many nodes are lost. Freed blocks that point to the nodes lie between them. */
APART static size_t make_graph(uint64_t random)
{
    for (struct node *node = nodes; node < nodes + NODES; node++) {
        size_t size = EDGES * sizeof(void *) + random_below(&random, node - nodes < 99 ? 4000 : 90);
        uintptr_t freed = make_block(size, 16, NULL, 0);
        *node = (struct node){
            make_block(size, (size_t)8 << random_below(&random, 4), NULL, 0), size, {0}, false};
        point(freed, 2, node->block, 0);
        release(freed);
    }
    for (struct node *node = nodes; node < nodes + NODES; node++)
        for (size_t edge = 0; edge < EDGES; edge++) {
            size_t to = node->edge[edge] = random_below(&random, 2 * NODES);
            if (to < NODES)
                point(node->block, edge, nodes[to].block, random_below(&random, nodes[to].size));
        }
    size_t reached = 0;
    for (size_t i = 0; i < COUNT(anchors); i++) {
        anchors[i] = shown(nodes[i].block);
        reached += follow(i);
    }
    return NODES - reached;
}

static bool leads_to[NODES][NODES];

static void mark_from(size_t origin, size_t index)
{
    if (index >= NODES || nodes[index].reached || leads_to[origin][index])
        return;
    leads_to[origin][index] = true;
    for (size_t edge = 0; edge < EDGES; edge++)
        mark_from(origin, nodes[index].edge[edge]);
}

/* A head leads back to all that leads to it, and is the first of those. */
static void assert_heads_are_the_models(void)
{
    memset(leads_to, 0, sizeof leads_to);
    for (size_t origin = 0; origin < NODES; origin++)
        mark_from(origin, origin);
    size_t heads = 0, bytes = 0, cursor = 0;
    for (size_t node = 0; node < NODES; node++) {
        bool is_head = !nodes[node].reached;
        for (size_t other = 0; is_head && other < NODES; other++)
            is_head = !leads_to[other][node] || (leads_to[node][other] && other >= node);
        heads += is_head;
        bytes += nodes[node].reached ? 0 : nodes[node].size;
    }
    for (kheap_site_t site; kheap_site_next(rig.heap, &cursor, &site);) {
        heads -= kheap_scan_heads(rig.heap, site.live.site).blocks;
        bytes -= kheap_scan_heads(rig.heap, site.live.site).bytes;
    }
    assert_true(!heads && !bytes);
}

/* The ring is reached through its middle, and the leaf lies first in one heap and last in the
 * other. */
TEST(a_structure_is_put_down_to_its_head)
{
    for (volatile size_t order = 0; order < 2; order++) {
        start(MIB, FIXED);
        volatile uintptr_t block[4];
        for (size_t nth = 0; nth < 4; nth++)
            block[order ? nth : 3 - nth] = make_block(2000, 16, NULL, 0);
        volatile uintptr_t head = move_and_hand_over(block[0]);
        point(head, 0, block[2], 0);
        point(block[1], 0, block[2], 0);
        point(block[2], 0, block[1], 0);
        point(block[1], 1, block[3], 0);
        assert_int_equal(scan(&ANCHORS, 1), 4);
        size_t cursor = 0;
        for (kheap_site_t site; kheap_site_next(rig.heap, &cursor, &site);) {
            kheap_site_count_t heads = kheap_scan_heads(rig.heap, site.live.site);
            assert_int_equal(heads.blocks, site.live.bytes == 9000);
            assert_int_equal(heads.bytes, heads.blocks * 15000);
        }
    }
    assert_int_equal(kheap_scan_heads(rig.heap, 1u << 20).blocks, 0);
}

TEST(a_random_graph_over_many_regions_agrees_with_a_model)
{
    for (volatile uint64_t seed = 1; seed <= 4; seed++) {
        start(128 * KIB, seed % 2 ? SCATTERED : ADJOINING);
        volatile size_t lost = make_graph(seed);
        assert_in_range(lost, NODES / 8, NODES - NODES / 8);
        assert_int_equal(scan(&ANCHORS, 1), lost);
        for (volatile size_t i = 0; i < lost; i++) {
            struct node *node = nodes;
            while (node->block != hidden(found[i]))
                node++;
            assert_true(!node->reached && (!i || (uintptr_t)found[i] > (uintptr_t)found[i - 1]));
        }
        assert_heads_are_the_models();
        assert_true(kheap_check(rig.heap));
    }
}

SUITE(CASE(a_structure_is_put_down_to_its_head), CASE(a_pointer_to_any_byte_keeps_a_block),
      CASE(lost_blocks_are_counted_by_site_until_the_next_scan),
      CASE(a_held_block_is_a_root_until_it_is_freed),
      CASE(a_root_may_contain_the_heap_or_lie_in_it),
      CASE(the_callers_stack_and_registers_are_read),
      CASE(senseless_roots_and_a_damaged_heap_are_refused), CASE(a_full_heap_that_is_one_long_list),
      CASE(a_random_graph_over_many_regions_agrees_with_a_model))
