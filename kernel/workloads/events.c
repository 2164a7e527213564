/* Tests the heap's events. Every hart allocates, reallocates and frees, while it drains the event
 * ring of the next hart. The events, the heap's totals and the harts' own counts must all agree.
 * The test runs first with every block recorded, and then with only a sample of them. */
#include <kheap_events.h>

#include "console.h"
#include "common/harts.h"
#include "heap.h"
#include "memory.h"
#include "common/message.h"
#include "common/random.h"
#include "recorder.h"
#include "workload.h"

#define STEPS 1000
#define SLOTS 32
#define RING_SIZE 256
#define SAMPLE_PERIOD 8
#define KINDS (KHEAP_EVENT_SUSPICIOUS + 1)

/* A count tallies events by kind. Its checksum adds each block's address when the block appears and
 * subtracts it when the block goes, so it comes to 0 if every block's events are complete. */
struct count {
    size_t of_kind[KINDS];
    uintptr_t checksum;
};

struct worker {
    uint64_t random;
    struct message *held[SLOTS];
    struct count made, drained; /* this hart's own calls, and the events that it has drained */
};

static kheap_t *heap;
static struct worker *workers;
static size_t cpu_count;

static void count_event(struct count *count, size_t kind, const void *previous, const void *address)
{
    count->of_kind[kind]++;
    count->checksum += kind == KHEAP_EVENT_FREE ? 0 : (uintptr_t)address;
    count->checksum -= kind == KHEAP_EVENT_ALLOC ? 0 : (uintptr_t)previous;
}

static void drain(struct worker *worker, size_t cpu)
{
    kheap_event_t events[16];
    for (size_t count; (count = kheap_events_drain(heap, (unsigned)cpu, events, 16));)
        for (const kheap_event_t *event = events; event < events + count; event++) {
            count_event(&worker->drained, event->kind, event->previous, event->address);
            recorder_write(event);
        }
}

static void release(struct worker *worker, struct message **slot)
{
    if (!*slot)
        return;
    kheap_free(heap, message_check(*slot));
    count_event(&worker->made, KHEAP_EVENT_FREE, *slot, *slot);
    *slot = NULL;
}

static void act(struct worker *worker)
{
    struct message **slot = &worker->held[random_below(&worker->random, SLOTS)], *old = *slot;
    if (old && random_below(&worker->random, 4)) {
        release(worker, slot);
        return;
    }
    size_t size = message_size(&worker->random, 4000);
    *slot = message_fill(kheap_realloc(heap, old ? message_check(old) : NULL, size), size, 0x3c);
    count_event(&worker->made, old ? KHEAP_EVENT_REALLOC : KHEAP_EVENT_ALLOC, old, *slot);
}

/* No event can be dropped here: between two meetings a hart writes at most half a ring, and its
 * ring is drained at least once. */
static void churn(size_t cpu)
{
    struct worker *worker = &workers[cpu];
    for (size_t step = 0; step < STEPS; step++) {
        act(worker);
        drain(worker, (cpu + 1) % cpu_count);
        if (step % (RING_SIZE / 4) == 0)
            harts_meet();
    }
    for (size_t slot = 0; slot < SLOTS; slot++)
        release(worker, &worker->held[slot]);
    harts_meet();
    drain(worker, (cpu + 1) % cpu_count);
    harts_meet();
}

static void expect_equal(size_t got, size_t wanted, const char *what)
{
    if (got != wanted)
        panic("%s: %zu, not %zu", what, got, wanted);
}

/* Checks the drained events and the heap's totals against the harts' own counts, where one block in
 * `period` was recorded. It resets the drained counts, but the others carry on into the next
 * pass. */
static void compare(size_t period)
{
    struct count made = {0}, drained = {0};
    for (struct worker *worker = workers; worker < workers + cpu_count; worker++) {
        for (size_t kind = 0; kind < KINDS; kind++) {
            made.of_kind[kind] += worker->made.of_kind[kind];
            drained.of_kind[kind] += worker->drained.of_kind[kind];
        }
        drained.checksum += worker->drained.checksum;
        worker->drained = (struct count){0};
    }
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    print("1 block in %zu: events for %zu allocs, %zu reallocs, %zu frees; totals %zu, %zu, %zu\n",
          period, drained.of_kind[KHEAP_EVENT_ALLOC], drained.of_kind[KHEAP_EVENT_REALLOC],
          drained.of_kind[KHEAP_EVENT_FREE], totals.allocs, totals.reallocs, totals.frees);

    expect_equal(totals.allocs, made.of_kind[KHEAP_EVENT_ALLOC], "total allocs");
    expect_equal(totals.reallocs, made.of_kind[KHEAP_EVENT_REALLOC], "total reallocs");
    expect_equal(totals.frees, made.of_kind[KHEAP_EVENT_FREE], "total frees");
    expect_equal(totals.bytes, 0, "live bytes");
    expect_equal(totals.dropped, 0, "dropped events");
    expect_equal(drained.checksum, 0, "the sum of addresses whose free has no event");
    for (size_t kind = 0; period == 1 && kind < KINDS; kind++)
        expect_equal(drained.of_kind[kind], made.of_kind[kind], "events of one kind");
}

static void work(size_t cpu)
{
    workers[cpu].random = cpu;
    churn(cpu);
    if (cpu == 0)
        compare(1);
    if (RECORDER) /* a report needs every event, so there is no sampled pass */
        return;
    if (cpu == 0)
        kheap_events_sample(heap, SAMPLE_PERIOD);
    harts_meet();
    churn(cpu);
    if (cpu == 0)
        compare(SAMPLE_PERIOD);
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    cpu_count = harts_prepare(machine, boot_hart);
    workers = memory_demand(cpu_count * sizeof *workers, "the harts' records");
    size_t ring_bytes = (size_t)KHEAP_MAX_CPUS * RING_SIZE * sizeof(kheap_event_t);
    heap = heap_start(HEAP_START_SIZE + ring_bytes,
                      (kheap_config_t){.relax = harts_relax, .event_capacity = RING_SIZE});
    harts_run(work);
    heap_verify(heap);
    print("Verified: the events of %zu harts match the counters\n", cpu_count);
}
