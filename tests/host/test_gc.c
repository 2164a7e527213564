/* kheap_gc.h, against plain reachability and the pacing formulas. */
#include <kheap_gc.h>

#include "rig.h"

#define NODES 4000
#define ROOTS 4
#define HEADER (4 * sizeof(void *))

/* With its header a node is 1000 bytes, which makes the debts easy to work out. */
struct node {
    struct node *edge[2];
    kheap_gc_weak_t weak;
    size_t id;
};
#define NODE_SIZE (1000 - HEADER)

static kheap_gc_t *gc;
static kheap_gc_root_t roots[ROOTS];
static size_t made, drops[NODES];

static void trace_node(kheap_gc_t *arena, void *object)
{
    struct node *node = object;
    assert_int_equal(drops[node->id], 0);
    kheap_gc_mark(arena, node->edge[0]);
    kheap_gc_mark(arena, node->edge[1]);
    kheap_gc_mark_weak(arena, node->weak);
}

static const kheap_gc_type_t LEAF = {"leaf", NULL, NULL};

static void drop_node(void *object)
{
    drops[((struct node *)object)->id]++;
    assert_null(kheap_gc_alloc(gc, &LEAF, 1));
    kheap_gc_collect(gc);
}

static const kheap_gc_type_t NODE = {"node", trace_node, drop_node};

static void open_arena(void)
{
    gc = kheap_gc_create(rig_open(16 * MIB, FIXED));
    made = 0;
    memset(drops, 0, sizeof drops);
    for (size_t i = 0; i < ROOTS; i++)
        kheap_gc_add_root(gc, &roots[i], NULL);
}

static void close_arena(void)
{
    kheap_gc_remove_root(&roots[1]);
    kheap_gc_destroy(gc);
    kheap_gc_remove_root(&roots[0]);
    for (size_t id = 0; id < made; id++)
        assert_int_equal(drops[id], 1);
    assert_int_equal(rig_stats().blocks, 0);
}

static struct node *make(void)
{
    struct node *node = kheap_gc_alloc(gc, &NODE, NODE_SIZE);
    node->id = made++;
    return node;
}

static kheap_gc_metrics_t metrics(void)
{
    kheap_gc_metrics_t now;
    kheap_gc_metrics(gc, &now);
    return now;
}

static void make_chain(size_t length)
{
    while (length--) {
        struct node *node = make();
        node->edge[0] = roots[0].object;
        roots[0].object = node;
    }
}

/* Lists what the roots reach, and checks that none of it has been dropped. */
static size_t reachable(struct node **found)
{
    static bool seen[NODES];
    memset(seen, 0, sizeof seen);
    size_t count = 0;
    for (size_t next = 0; next < ROOTS + 2 * count; next++) {
        struct node *node =
            next < ROOTS ? roots[next].object : found[(next - ROOTS) / 2]->edge[(next - ROOTS) % 2];
        if (node && !seen[node->id]) {
            assert_int_equal(drops[node->id], 0);
            seen[node->id] = true;
            found[count++] = node;
        }
    }
    return count;
}

static void mutate(uint64_t *random, struct node **live, size_t count)
{
    struct node *holder = count ? live[random_below(random, count)] : NULL;
    struct node *target = count ? live[random_below(random, count)] : NULL;
    size_t how = random_below(random, 16), edge = random_below(random, 2);
    if (how < 10 || !holder) {
        target = make();
        target->edge[edge] = holder ? holder->edge[edge] : NULL;
    } else if (how < 13) {
        target = kheap_gc_upgrade(gc, target->weak);
    }
    if (!holder || !random_below(random, 40))
        roots[random_below(random, ROOTS)].object = target;
    else if (how % 4 == 3)
        holder->weak.target = target;
    else
        holder->edge[edge] = target;
    if (holder)
        kheap_gc_barrier(gc, holder);
}

static void no_miss_expected(void *context, void *object, const kheap_gc_type_t *type, void *child)
{
    assert_false(context || object || type || child);
}

TEST(random_mutation_matches_reachability)
{
    static struct node *live[NODES];
    for (uint64_t seed = 0; seed < 6; seed++) {
        open_arena();
        kheap_gc_check_barriers(gc, seed % 2 ? no_miss_expected : NULL, NULL);
        for (uint64_t random = seed; made < NODES - 1;) {
            mutate(&random, live, reachable(live));
            kheap_gc_pay_debt(gc);
        }
        assert_true(metrics().cycles > 5);
        for (uint64_t goal = metrics().cycles + 2; metrics().cycles < goal;) {
            kheap_gc_adjust_debt(gc, 300);
            kheap_gc_pay_debt(gc);
        }
        size_t dropped = 0;
        for (size_t id = 0; id < made; id++)
            dropped += drops[id];
        assert_int_equal(dropped + reachable(live), made);
        close_arena();
    }
}

TEST(debt_follows_the_formulas)
{
    open_arena();
    kheap_gc_adjust_debt(gc, 100000);
    assert_int_equal(metrics().debt, 0); /* no objects */
    kheap_gc_adjust_debt(gc, -100000);
    make_chain(4);
    assert_int_equal(metrics().debt, 0);
    make_chain(16);
    assert_int_equal(metrics().debt, 20000 - 4096);
    kheap_gc_collect(gc);
    assert_true(metrics().cycles == 1 && metrics().phase == KHEAP_GC_SLEEPING);

    /* Asleep for 20000 * 0.5. Then a debt of 1000: 3 marked and 2 traced earn 1100. */
    for (int i = 0; i < 11; i++)
        make();
    assert_int_equal(metrics().debt, 1000);
    kheap_gc_pay_debt(gc);
    assert_true(metrics().marked == 3000 && metrics().traced == 2000 && !metrics().debt);
    kheap_gc_adjust_debt(gc, 150);
    assert_int_equal(metrics().debt, 50);

    /* Marking earns 10000 in all, and the sweep 500 for each of the 11 dead and 50 for the rest. */
    kheap_gc_adjust_debt(gc, 15600 - 1150);
    kheap_gc_pay_debt(gc);
    kheap_gc_metrics_t now = metrics();
    assert_true(now.phase == KHEAP_GC_SWEEPING && now.dropped == 11000 && now.freed == 11000);
    assert_true(now.kept == 2000 && now.objects == 20 && now.bytes == 20000);

    /* 900 finishes the cycle, and the rest carries over into a sleep of 10000. */
    kheap_gc_adjust_debt(gc, 900 + 7000);
    kheap_gc_pay_debt(gc);
    assert_true(metrics().cycles == 2 && metrics().phase == KHEAP_GC_SLEEPING);
    kheap_gc_adjust_debt(gc, 3001);
    assert_int_equal(metrics().debt, 1);

    kheap_gc_adjust_debt(gc, PTRDIFF_MAX);
    kheap_gc_adjust_debt(gc, PTRDIFF_MAX);
    kheap_gc_pay_debt(gc);
    assert_true(metrics().cycles == 3 && !metrics().debt); /* a full collection leaves none */
    close_arena();
}

TEST(new_sleep_settings_wait_for_the_next_cycle)
{
    open_arena();
    kheap_gc_pacing_t pacing = KHEAP_GC_STOP_THE_WORLD;
    pacing.min_sleep = 50000;
    assert_null(kheap_gc_set_pacing(gc, &pacing));
    make_chain(5);
    assert_int_equal(metrics().debt, 904);
    kheap_gc_pay_debt(gc);
    assert_int_equal(metrics().cycles, 1);
    make_chain(51);
    assert_int_equal(metrics().debt, 1000);
    close_arena();
}

TEST(a_pacing_that_cannot_keep_up_is_refused)
{
    open_arena();
    const kheap_gc_pacing_t bad[] = {{500, 0, 100, 850, 50, 0, 0},
                                     {500, 0, 0, 0, 0, 700, 300},
                                     {500, 0, 400, 0, 300, 300, 0},
                                     {UINT32_MAX, 0, 0, 0, 0, 0, 0}};
    const char *sums[] = {"mark + trace + keep", "drop + free", "mark + drop + keep", "sleep"};
    for (size_t i = 0; i < COUNT(bad); i++)
        assert_non_null(strstr(kheap_gc_set_pacing(gc, &bad[i]), sums[i]));
    close_arena();
}

TEST(a_weak_target_is_dropped_first_and_freed_later)
{
    open_arena();
    struct node *holder = roots[0].object = make(), *target = holder->weak.target = make();
    assert_ptr_equal(kheap_gc_upgrade(gc, holder->weak), target);
    for (int cycle = 0; cycle < 2; cycle++) {
        kheap_gc_collect(gc);
        assert_null(kheap_gc_upgrade(gc, holder->weak));
        assert_true(drops[1] == 1 && metrics().objects == 2);
    }
    holder->weak.target = NULL;
    kheap_gc_collect(gc);
    assert_int_equal(metrics().objects, 1);
    close_arena();
}

static void note_miss(void *context, void *object, const kheap_gc_type_t *type, void *child)
{
    assert_string_equal(type->name, "node");
    assert_ptr_equal(((struct node *)object)->edge[1], child);
    *(void **)context = object;
}

TEST(the_checking_mode_names_a_missed_barrier)
{
    open_arena();
    void *culprit = NULL;
    kheap_gc_check_barriers(gc, note_miss, &culprit);
    make_chain(5);
    kheap_gc_pay_debt(gc);
    struct node *black = roots[0].object;
    black->edge[1] = make();
    kheap_gc_collect(gc);
    assert_ptr_equal(culprit, black);
    assert_int_equal(drops[5], 0);
    close_arena();
}

TEST(collection_needs_no_memory)
{
    open_arena();
    make_chain(100);
    roots[2].object = kheap_gc_alloc(gc, &LEAF, 0);
    while (kheap_gc_alloc(gc, &LEAF, 5000) || kheap_gc_alloc(gc, &LEAF, 0))
        continue;
    assert_null(kheap_gc_alloc(gc, &LEAF, SIZE_MAX));
    kheap_gc_collect(gc);
    assert_int_equal(metrics().objects, 101);
    close_arena();
    rig_exhaust();
    assert_null(kheap_gc_create(rig.heap));
}

SUITE(CASE(random_mutation_matches_reachability), CASE(debt_follows_the_formulas),
      CASE(new_sleep_settings_wait_for_the_next_cycle),
      CASE(a_pacing_that_cannot_keep_up_is_refused),
      CASE(a_weak_target_is_dropped_first_and_freed_later),
      CASE(the_checking_mode_names_a_missed_barrier), CASE(collection_needs_no_memory))
