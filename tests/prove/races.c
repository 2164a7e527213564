/* Pairs of threads that meet in the heap, for weak_memory.cpp. They write their blocks, so one that
 * reaches two owners, or changes hands with nothing to order that, is a data race. */
#include <kheap_events.h>
#include <kheap_scopes.h>
#include <stdatomic.h>
#include <string.h>

#include "race_port.h"
#include "weak_memory.h"

#define require(condition) ((condition) ? (void)0 : race_failed(#condition, __LINE__))

#define FIRST_BYTES (96 << 10)
#define SLOT 48
#define TAGGED 2000
#define UNCACHED ((size_t)9000)

static struct world {
    char first[FIRST_BYTES], between[32 << 10], second[64 << 10];
    char *held[THREADS][2];
    _Atomic(char *) passed;
    kheap_scope_t scope;
    size_t events;
} *const world = (void *)shared_memory;

_Static_assert(sizeof *world <= SHARED_BYTES, "it fits");

static kheap_t *heap;
static unsigned cpu_of[THREADS] = {0, 1};

unsigned race_cpu(void)
{
    return cpu_of[running_thread()];
}

static void on_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    race_failed(kheap_fault_name(fault->kind), __LINE__);
}

/* The bytes that the heap uses while it is free. */
static char *use(char *block)
{
    require(block);
    return memset(block, 1, 16);
}

static char *take(size_t size)
{
    return use(kheap_alloc(heap, size));
}

static void give(char *block)
{
    kheap_free(heap, use(block));
}

/* ---- The lock ---- */

static void resize_uncached(unsigned thread)
{
    (void)thread;
    give(kheap_realloc(heap, take(UNCACHED), 2 * UNCACHED));
}

/* ---- The caches ---- */

static void churn(unsigned thread)
{
    give(world->held[thread][0]);
    world->held[thread][0] = take(SLOT);
    give(world->held[thread][1]);
    world->held[thread][1] = take(TAGGED);
}

static void churn_on_one_number(unsigned thread)
{
    cpu_of[thread] = 0;
    churn(thread);
}

static void churn_beside_a_refusal(unsigned thread)
{
    if (thread)
        require(!kheap_alloc(heap, SHARED_BYTES));
    else
        churn(thread);
}

/* The second thread frees what the first has allocated, if that is there yet, and uses it again. */
static void pass_a_block(unsigned thread)
{
    char *block = thread ? NULL : take(SLOT);
    block = atomic_exchange_explicit(&world->passed, block, memory_order_acq_rel);
    if (block)
        give(block);
    give(take(SLOT));
    if (thread)
        kheap_flush_cpu(heap);
}

/* ---- The page map ---- */

static void free_while_the_map_moves(unsigned thread)
{
    if (!thread) {
        require(kheap_add_region(heap, world->second, sizeof world->second) == KHEAP_OK);
        return;
    }
    for (size_t nth = 0; nth < 2; nth++) {
        give(world->held[thread][nth]);
        world->held[thread][nth] = NULL;
    }
    kheap_flush_cpu(heap);
}

#if KHEAP_EVENTS

/* ---- The event rings: each holds two ---- */

static void drain_once(void)
{
    kheap_event_t events[2];
    size_t count = kheap_events_drain(heap, 0, events, 2);
    for (size_t nth = 0; nth < count; nth++)
        require(events[nth].address && events[nth].size == SLOT);
    require(count < 2 || events[0].sequence < events[1].sequence);
    world->events += count;
}

static void drain_beside_the_writer(unsigned thread)
{
    if (thread) {
        drain_once();
    } else {
        give(take(SLOT));
        give(world->held[0][0]);
        world->held[0][0] = NULL;
    }
}

static size_t dropped_before;

static size_t dropped_events(void)
{
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    return totals.dropped;
}

static void empty_the_ring(void)
{
    kheap_events_drain(heap, 0, (kheap_event_t[2]){0}, 2);
    dropped_before = dropped_events();
}

static void count_events(void)
{
    drain_once();
    require(world->events + dropped_events() - dropped_before == 3);
}
#endif

#if KHEAP_SCOPES

/* ---- The scopes: the table has room for one ---- */

static void open_a_scope(void)
{
    require(kheap_scope_open(heap, "first", KHEAP_NO_SCOPE, SLOT * 3 / 2, &world->scope) ==
            KHEAP_OK);
}

static void enter_the_scope_on_both(void)
{
    open_a_scope();
    for (*cpu_of = THREADS; *cpu_of;)
        --*cpu_of, kheap_scope_enter(heap, world->scope);
}

static void reach_for_the_limit(unsigned thread)
{
    world->held[thread][0] = kheap_alloc(heap, SLOT);
}

static void only_one_has_passed(void)
{
    kheap_scope_info_t info;
    require(kheap_scope_read(heap, world->scope, &info));
    require(info.bytes == SLOT && info.blocks == 1 && info.refusals == 1);
}

/* A scope that is closed as it is entered is not given to another while it may be charged. */
static void enter_as_it_closes(unsigned thread)
{
    if (thread) {
        require(kheap_scope_close(heap, world->scope) == KHEAP_OK);
        kheap_scope_open(heap, "second", KHEAP_NO_SCOPE, 0, &(kheap_scope_t){0});
    } else {
        kheap_scope_enter(heap, world->scope);
        take(SLOT);
    }
}

static void the_second_scope_is_empty(void)
{
    kheap_scope_info_t info;
    for (size_t cursor = 0; kheap_scope_next(heap, &cursor, &info);)
        require(strcmp(info.name, "second") != 0 || !info.blocks);
}
#endif

static const struct race {
    const char *name;
    void (*run)(unsigned thread), (*before)(void), (*after)(void);
} races[] = {
    {"lock", resize_uncached, NULL, NULL},
    {"gate", churn_on_one_number, NULL, NULL},
    {"drain", churn_beside_a_refusal, NULL, NULL},
    {"pass", pass_a_block, NULL, NULL},
    {"map", free_while_the_map_moves, NULL, NULL},
#if KHEAP_EVENTS
    {"ring", drain_beside_the_writer, empty_the_ring, count_events},
#endif
#if KHEAP_SCOPES
    {"limit", reach_for_the_limit, enter_the_scope_on_both, only_one_has_passed},
    {"close", enter_as_it_closes, open_a_scope, the_second_scope_is_empty},
#endif
};

static const struct race *race = races;

/* Each CPU has a cache with a few blocks of each kind, and holds one of each. */
bool race_prepare(const char *name)
{
    while (strcmp(race->name, name) != 0)
        if (++race == races + sizeof races / sizeof *races)
            return false;
    kheap_config_t config = {.on_fault = on_fault, .scope_capacity = 1, .event_capacity = 2};
    require(heap = kheap_create(world->first, FIRST_BYTES, &config));
    for (*cpu_of = THREADS; *cpu_of;) {
        char **held = world->held[--*cpu_of];
        for (size_t turn = 0; turn < 50; turn++) {
            kheap_free(heap, held[0]);
            kheap_free(heap, held[1]);
            held[0] = take(SLOT);
            held[1] = take(TAGGED);
        }
    }
    if (race->before)
        race->before();
    return true;
}

void race_run(unsigned thread)
{
    race->run(thread);
}

void race_finish(void)
{
    require(kheap_check(heap));
    if (race->after)
        race->after();
}
