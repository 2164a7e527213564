/* Tests the garbage collector. It keeps a forest of steady size in a collected arena, replacing one
 * tree at each step. Every tree is full of cycles, because each node points to its parent, and its
 * top node holds a weak reference to another tree, its friend. The workload ends by collecting a
 * very long list, which would overflow the boot stack if marking were recursive. */
#include <kheap_gc.h>

#include "console.h"
#include "common/costs.h"
#include "heap.h"
#include "memory.h"
#include "common/random.h"
#include "recorder.h"
#include "workload.h"

#define TREE_NODES 25
#define FAN_OUT 64
#define MOST_OBJECTS ((size_t)100000)

/* Each run lasts this many collection cycles, because the peak takes several to level off. */
#define CYCLES 6

/* Most objects die young: 31 steps in 32 replace a tree in the first 1/32 of the forest. */
#define YOUNG_RATIO 32
#define LIST_NODES ((size_t)1000000)

/* No back end spends this many bytes on a node, so it gives a safe estimate of how many fit. */
#define NODE_ROOM ((size_t)128)

struct node {
    struct node *parent, *child[2];
    kheap_gc_weak_t friend;
    uint32_t serial, friend_serial; /* a tree's serial numbers count up from its top node */
    bool planted;                   /* set in a top node while the forest holds its tree */
};

struct link {
    struct link *next;
};

/* Two levels of tables hold the trees, so that no single object takes long to trace. */
struct table {
    void *entry[FAN_OUT];
};

static struct forest {
    kheap_gc_t *gc;
    kheap_gc_root_t root;
    size_t trees, dropped_nodes;
    uint32_t serial;
    uint64_t random;
} forest;

static size_t allocated_bytes;

static void trace_node(kheap_gc_t *gc, void *object)
{
    struct node *node = object;
    kheap_gc_mark(gc, node->parent);
    kheap_gc_mark(gc, node->child[0]);
    kheap_gc_mark(gc, node->child[1]);
    kheap_gc_mark_weak(gc, node->friend);
}

static void drop_node(void *object)
{
    *(struct node *)object = (struct node){.serial = UINT32_MAX};
    forest.dropped_nodes++;
    recorder_poll();
}

static void trace_table(kheap_gc_t *gc, void *object)
{
    for (size_t i = 0; i < FAN_OUT; i++)
        kheap_gc_mark(gc, ((struct table *)object)->entry[i]);
}

static void trace_link(kheap_gc_t *gc, void *object)
{
    kheap_gc_mark(gc, ((struct link *)object)->next);
}

static void drop_link(void *object)
{
    (void)object;
    recorder_poll();
}

static const kheap_gc_type_t NODE = {"node", trace_node, drop_node};
static const kheap_gc_type_t TABLE = {"table", trace_table, NULL};
static const kheap_gc_type_t LINK = {"link", trace_link, drop_link};

static void *make(const kheap_gc_type_t *type, size_t size)
{
    void *object = forest.gc ? kheap_gc_alloc(forest.gc, type, size) : NULL;
    if (!object)
        panic("out of memory, for a %s; raise MEM", type->name);
    /* The collector puts a header of four words before each object. */
    allocated_bytes += size + 4 * sizeof(void *);
    recorder_poll();
    return object;
}

static kheap_gc_metrics_t metrics(void)
{
    kheap_gc_metrics_t now;
    kheap_gc_metrics(forest.gc, &now);
    return now;
}

static struct table *table_of(size_t tree)
{
    return ((struct table *)forest.root.object)->entry[tree / FAN_OUT];
}

static struct node *top_of(size_t tree)
{
    return table_of(tree)->entry[tree % FAN_OUT];
}

static void put_tree(size_t tree, struct node *top)
{
    table_of(tree)->entry[tree % FAN_OUT] = top;
    kheap_gc_barrier(forest.gc, table_of(tree));
}

/* Builds a new tree at index `tree` of the forest. The collector has not yet traced a new object
 * (it is not black), so storing a reference in one needs no barrier. */
static void plant(size_t tree, struct node *friend)
{
    struct node *nodes[TREE_NODES];
    for (size_t i = 0; i < TREE_NODES; i++) {
        nodes[i] = make(&NODE, sizeof(struct node));
        nodes[i]->serial = forest.serial++;
        if (i) {
            nodes[i]->parent = nodes[(i - 1) / 2];
            nodes[i]->parent->child[(i - 1) % 2] = nodes[i];
        }
    }
    nodes[0]->planted = true;
    nodes[0]->friend.target = friend;
    nodes[0]->friend_serial = friend ? friend->serial : 0;
    put_tree(tree, nodes[0]);
}

static void verify_nodes(const struct node *node, const struct node *parent, uint32_t top, size_t i)
{
    if (i >= TREE_NODES)
        return;
    if (!node || node->serial != top + i || node->parent != parent)
        panic("node %zu of the live tree %u has been lost", i, top);
    verify_nodes(node->child[0], node, top, 2 * i + 1);
    verify_nodes(node->child[1], node, top, 2 * i + 2);
}

/* Checks that a tree has all its nodes, and that its weak reference is empty or leads to its
 * friend. If a full collection has just run (`collected`), the friend must also still be in the
 * forest. */
static void verify_tree(size_t tree, bool collected)
{
    const struct node *top = top_of(tree), *friend = kheap_gc_upgrade(forest.gc, top->friend);
    verify_nodes(top, NULL, top->serial, 0);
    if (friend && (friend->serial != top->friend_serial || (collected && !friend->planted)))
        panic("the weak reference of tree %u leads to a dead tree", top->serial);
}

/* Drops one tree from the forest, moves a second into its place, and plants a new tree where the
 * second was. Moving a tree while the collector is marking tests the write barrier. */
static void churn(size_t young_ratio)
{
    size_t trees =
        random_below(&forest.random, young_ratio) ? forest.trees / young_ratio : forest.trees;
    trees = trees < 2 ? 2 : trees;
    size_t felled = random_below(&forest.random, trees);
    size_t moved = (felled + 1 + random_below(&forest.random, trees - 1)) % trees;
    verify_tree(felled, false);
    top_of(felled)->planted = false;
    put_tree(felled, top_of(moved));
    plant(moved, top_of(felled));
}

static void plant_forest(kheap_t *heap, size_t trees)
{
    forest = (struct forest){kheap_gc_create(heap), .trees = trees};
    struct table *top = make(&TABLE, sizeof *top);
    kheap_gc_add_root(forest.gc, &forest.root, top);
    for (size_t tree = 0; tree < trees; tree++) {
        if (tree % FAN_OUT == 0)
            top->entry[tree / FAN_OUT] = make(&TABLE, sizeof *top);
        plant(tree, NULL);
    }
}

static void run_forest(kheap_t *heap, const char *name, kheap_gc_pacing_t pacing, size_t objects,
                       size_t young_ratio)
{
    plant_forest(heap, objects / TREE_NODES);
    kheap_gc_set_pacing(forest.gc, &pacing);
    kheap_gc_collect(forest.gc);
    size_t live = metrics().bytes, peak = 0;
    uint64_t pause = 0;
    while (metrics().cycles <= CYCLES) {
        churn(young_ratio);
        size_t bytes = metrics().bytes;
        peak = bytes > peak ? bytes : peak;
        uint64_t before = instructions_retired();
        kheap_gc_pay_debt(forest.gc);
        uint64_t spent = instructions_retired() - before;
        pause = spent > pause ? spent : pause;
    }
    print("%s, %zu objects: live %zu bytes, peak %zu (%zu.%02zu times)", name, objects, live, peak,
          peak / live, peak * 100 / live % 100);
    print(costs_are_counted() ? ", longest pause %lu instructions\n" : "\n", pause);

    kheap_gc_collect(forest.gc);
    for (size_t tree = 0; tree < forest.trees; tree++)
        verify_tree(tree, true);
    if (forest.serial - forest.dropped_nodes != objects)
        panic("%zu nodes are left, not %zu", forest.serial - forest.dropped_nodes, objects);
    kheap_gc_destroy(forest.gc);
    if (forest.dropped_nodes != forest.serial)
        panic("%zu of %u nodes were dropped", forest.dropped_nodes, forest.serial);
}

static void run_list(kheap_t *heap, size_t length)
{
    forest = (struct forest){.gc = kheap_gc_create(heap)};
    kheap_gc_add_root(forest.gc, &forest.root, make(&LINK, sizeof(struct link)));
    for (size_t i = 1; i < length; i++) {
        struct link *link = make(&LINK, sizeof *link);
        link->next = forest.root.object;
        forest.root.object = link;
    }
    kheap_gc_collect(forest.gc);
    size_t kept = metrics().objects;
    forest.root.object = NULL;
    kheap_gc_collect(forest.gc);
    if (kept != length || metrics().objects)
        panic("of a list of %zu, %zu were kept, and then %zu", length, kept, metrics().objects);
    kheap_gc_destroy(forest.gc);
    print("A list of %zu nodes was kept, and then collected\n", length);
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    (void)machine, (void)boot_hart;
    /* Run with fewer objects if memory is small, or if a report has to draw them all. */
    size_t room = RECORDER ? 1000 : memory_free() / NODE_ROOM, most = MOST_OBJECTS;
    while (most > 100 && 6 * most > room)
        most /= 10;
    size_t fewer = most > 100 ? most / 10 : most / 2;

    const kheap_gc_pacing_t paced = KHEAP_GC_DEFAULT_PACING, stopped = KHEAP_GC_STOP_THE_WORLD;
    kheap_t *heap = heap_start(HEAP_START_SIZE, (kheap_config_t){0});
    run_forest(heap, "Default", paced, fewer, YOUNG_RATIO);
    run_forest(heap, "Default", paced, most, YOUNG_RATIO);
    run_forest(heap, "Stop-the-world", stopped, fewer, YOUNG_RATIO);
    run_forest(heap, "Stop-the-world", stopped, most, YOUNG_RATIO);
    run_forest(heap, "Default with death at any age", paced, fewer, 1);
    print("Allocated %zu bytes in a heap of %zu\n", allocated_bytes, heap_granted());
    run_list(heap, room < LIST_NODES ? room : LIST_NODES);
    heap_verify(heap);
    print("Verified: the live graph, and one drop for each node\n");
}
