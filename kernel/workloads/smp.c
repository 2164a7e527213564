/* Tests one heap on all harts at once, in three phases. First each hart allocates and frees its own
 * blocks. Then each passes messages to the next hart, which frees them. Last, each allocates while
 * its timer handler interrupts it and allocates too. */
#include "console.h"
#include "common/costs.h"
#include "common/harts.h"
#include "heap.h"
#include "memory.h"
#include "common/message.h"
#include "common/random.h"
#include "recorder.h"
#include "workload.h"

#define CHURN_STEPS (RECORDER ? 500 : 20000) /* the recorder prints a line for each event */
#define CHURN_SLOTS 256
#define MESSAGES_PASSED 500
#define TICKS_WANTED 100
#define TICKS_A_SECOND 50000

/* Under -icount the harts take turns, and share one instruction counter. A call that seems to cost
 * this much has included another hart's turn, so it is left out of the mean. */
#define PREEMPTED_COST 20000

/* An actor is a user of the heap. Each CPU has two: its ordinary code, and its timer handler. */
struct actor {
    uint64_t random;
    struct message *held[CHURN_SLOTS];
    volatile size_t calls;
    size_t timed_calls, instructions;
};

/* Each CPU has one worker. */
struct worker {
    struct actor task, handler;
    struct queue inbox;
    volatile bool in_heap;    /* true during a heap call, for the handler to see */
    size_t interrupted_calls; /* the heap calls that the handler has interrupted */
};

static kheap_t *heap;
static struct worker *workers;
static size_t cpu_count;
static uint64_t tick_period, churn_time;
static bool counting;

/* Frees `block`, or allocates `size` bytes if `block` is NULL, and counts the call and its cost. */
static void *call_heap(struct actor *actor, void *block, size_t size)
{
    struct worker *worker = &workers[kheap_port_cpu()];
    bool was_in_heap = worker->in_heap;
    worker->in_heap = true;
    uint64_t before = counting ? instructions_retired() : 0;
    if (block)
        kheap_free(heap, block);
    else
        block = kheap_alloc(heap, size);
    uint64_t spent = counting ? instructions_retired() - before - 1 : PREEMPTED_COST;
    worker->in_heap = was_in_heap;
    recorder_poll();
    actor->calls++;
    if (spent < PREEMPTED_COST) {
        actor->timed_calls++;
        actor->instructions += spent;
    }
    return block;
}

static struct message *make_message(struct actor *actor, size_t most)
{
    size_t size = message_size(&actor->random, most);
    uint8_t fill = (uint8_t)random_below(&actor->random, 256);
    return message_fill(call_heap(actor, NULL, size), size, fill);
}

static void free_message(struct actor *actor, struct message *message)
{
    if (message)
        call_heap(actor, message_check(message), 0);
}

static void churn_once(struct actor *actor, size_t most)
{
    struct message **slot = &actor->held[random_below(&actor->random, CHURN_SLOTS)];
    free_message(actor, *slot);
    *slot = make_message(actor, most);
}

static void free_held(struct actor *actor)
{
    for (size_t slot = 0; slot < CHURN_SLOTS; slot++) {
        free_message(actor, actor->held[slot]);
        actor->held[slot] = NULL;
    }
}

/* This phase has a deadline, because a back end that locks on every call can be very slow. When
 * there are more emulated harts than the host has cores, the lock's holder may not be running. */
static void churn_privately(struct worker *worker)
{
    uint64_t deadline = time_now() + churn_time;
    for (size_t step = 0; step < CHURN_STEPS && (step % 64 || time_now() < deadline); step++)
        churn_once(&worker->task, 512);
    free_held(&worker->task);
}

static void pass_messages(struct worker *worker)
{
    struct queue *outbox = &workers[(size_t)(worker - workers + 1) % cpu_count].inbox;
    for (size_t sent = 0, received = 0; sent < MESSAGES_PASSED || received < MESSAGES_PASSED;) {
        bool can_send = sent < MESSAGES_PASSED && queue_has_room(outbox);
        if (can_send) {
            queue_send(outbox, make_message(&worker->task, 2048));
            sent++;
        }
        struct message *message = queue_receive(&worker->inbox);
        free_message(&worker->task, message);
        if (message)
            received++;
        else if (!can_send)
            harts_relax(NULL);
    }
}

/* The timer's handler replaces one of its own blocks. It also frees one of the task's messages,
 * which may belong in the very cache that the interrupted task has locked. */
static void on_tick(void)
{
    struct worker *worker = &workers[kheap_port_cpu()];
    if (worker->in_heap)
        worker->interrupted_calls++;
    free_message(&worker->handler, queue_receive(&worker->inbox));
    churn_once(&worker->handler, 2048);
}

static void churn_under_timer(struct worker *worker)
{
    size_t enough = worker->handler.calls + 3 * (size_t)TICKS_WANTED;
    timer_start(tick_period, on_tick);
    while (worker->handler.calls < enough) {
        churn_once(&worker->task, 1200);
        if (queue_has_room(&worker->inbox))
            queue_send(&worker->inbox, make_message(&worker->task, 256));
    }
    timer_stop();
    for (struct message *message; (message = queue_receive(&worker->inbox));)
        free_message(&worker->task, message);
    free_held(&worker->task);
    free_held(&worker->handler);
}

/* Prints the counts of the phase that has just ended, and checks the heap. The other harts are
 * waiting meanwhile. */
static void finish_phase(const char *name)
{
    static size_t earlier_locks;
    size_t calls = 0, timed_calls = 0, instructions = 0;
    for (size_t i = 0; i < 2 * cpu_count; i++) {
        struct actor *actor = i % 2 ? &workers[i / 2].handler : &workers[i / 2].task;
        calls += actor->calls;
        timed_calls += actor->timed_calls;
        instructions += actor->instructions;
        actor->calls = actor->timed_calls = actor->instructions = 0;
    }
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    size_t locks = stats.locks - earlier_locks, share = calls ? locks * 10000 / calls : 0;
    print("%s: %zu calls, %zu lock acquisitions (%zu.%02zu%%)", name, calls, locks, share / 100,
          share % 100);
    if (timed_calls)
        print(", %zu instructions per call", (instructions + timed_calls / 2) / timed_calls);
    print("\n");

    if (stats.blocks)
        panic("%zu blocks are live after all were freed", stats.blocks);
    heap_verify(heap);
    kheap_stats(heap, &stats);
    /* The next phase should not be charged for the lock that its own kheap_stats takes. */
    earlier_locks = stats.locks + 1;
}

static void run_phase(size_t cpu, const char *name, void (*phase)(struct worker *worker))
{
    harts_meet();
    phase(&workers[cpu]);
    harts_meet();
    if (cpu == 0)
        finish_phase(name);
}

static void work(size_t cpu)
{
    workers[cpu].task.random = 2 * cpu;
    workers[cpu].handler.random = 2 * cpu + 1;
    run_phase(cpu, "Private churn", churn_privately);
    run_phase(cpu, "Producer and consumer", pass_messages);
    run_phase(cpu, "Timer handlers", churn_under_timer);
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    counting = costs_are_counted();
    cpu_count = harts_prepare(machine, boot_hart);
    tick_period = machine->timebase / TICKS_A_SECOND;
    churn_time = machine->timebase / 2;
    workers = memory_demand(cpu_count * sizeof *workers, "the harts' records");
    heap = heap_start(HEAP_START_SIZE, (kheap_config_t){.relax = harts_relax});
    harts_run(work);

    size_t interrupted = 0;
    for (size_t cpu = 0; cpu < cpu_count; cpu++)
        interrupted += workers[cpu].interrupted_calls;
    print("Verified: %zu harts, %zu heap calls interrupted by a handler's\n", cpu_count,
          interrupted);
}
