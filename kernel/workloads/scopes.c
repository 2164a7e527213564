/* Shows how scopes account for each task's memory. Four cooperative tasks each have a scope, which
 * the scheduler enters before it runs the task, so no task has to tell the heap who it is.
 *
 * A reader passes buffers to a writer, a guest exits while its buffers are still queued, and a
 * hoarder runs into its limit. Every few turns a monitor prints the scopes. */
#include <kheap_scopes.h>

#include "arch.h"
#include "console.h"
#include "heap.h"
#include "memory.h"
#include "common/message.h"
#include "recorder.h"
#include "workload.h"

#define STACK_SIZE ((size_t)8 << 10)
#define BUFFER_SIZE 1500
#define BUFFERS 24
#define GUEST_BUFFERS 6
#define HOARDER_LIMIT ((size_t)10 << 10)
#define MONITOR_PERIOD 8

enum { READER, WRITER, GUEST, HOARDER, TASKS };

static struct task {
    const char *name;
    void (*body)(void);
    kheap_scope_t scope;
    struct context context;
    char *stack;
    bool done;
} tasks[TASKS], *running;

static kheap_t *heap;
static struct context scheduler;
static struct queue inbox;

static void expect(bool holds, const char *what)
{
    if (!holds)
        panic("it is not true that %s", what);
}

static kheap_scope_info_t info_of(kheap_scope_t scope)
{
    kheap_scope_info_t info;
    expect(kheap_scope_read(heap, scope, &info), "the scope is alive");
    return info;
}

static void yield(void)
{
    context_switch(&running->context, &scheduler);
}

static void send_buffer(void)
{
    queue_send(&inbox, message_fill(kheap_alloc(heap, BUFFER_SIZE), BUFFER_SIZE, 0x5a));
}

static void read_input(void)
{
    for (int i = 0; i < BUFFERS; i++, yield())
        send_buffer();
}

/* The writer is slower than the reader, so buffers pile up in the queue. It adopts every second
 * buffer into its own scope for the turn in which it works on it. */
static void write_output(void)
{
    for (int i = 0; i < BUFFERS + GUEST_BUFFERS; i++) {
        struct message *buffer;
        while (!(buffer = queue_receive(&inbox)))
            yield();
        if (i % 2)
            expect(kheap_scope_adopt(heap, running->scope, buffer) == KHEAP_OK,
                   "it was handed over");
        yield();
        kheap_free(heap, message_check(buffer));
    }
}

/* The guest queues its buffers and exits at once, so they outlive it. */
static void visit(void)
{
    for (int i = 0; i < GUEST_BUFFERS; i++)
        send_buffer();
}

static void hoard(void)
{
    void *hoarded[2 * HOARDER_LIMIT / 1000];
    size_t count = 0;
    while (count < sizeof hoarded / sizeof *hoarded && (hoarded[count] = kheap_alloc(heap, 1000))) {
        count++;
        yield();
    }
    print("hoarder: refused at %zu bytes, with a limit of %zu\n", count * 1000, HOARDER_LIMIT);
    expect(count == HOARDER_LIMIT / 1000, "the limit stopped the hoarder");
    for (int turn = 0; turn < MONITOR_PERIOD; turn++)
        yield();
    while (count)
        kheap_free(heap, hoarded[--count]);
}

static void run_task(void)
{
    running->body();
    running->done = true;
    yield();
}

static kheap_scope_t open_scope(const char *name, kheap_scope_t parent, size_t limit)
{
    kheap_scope_t scope;
    expect(kheap_scope_open(heap, name, parent, limit, &scope) == KHEAP_OK, "the scope opened");
    return scope;
}

static void spawn(size_t index, const char *name, void (*body)(void), kheap_scope_t parent,
                  size_t limit)
{
    struct task *task = &tasks[index];
    task->name = name;
    task->body = body;
    task->scope = open_scope(name, parent, limit);
    task->context = (struct context){(uintptr_t)run_task, (uintptr_t)task->stack + STACK_SIZE, {0}};
}

/* Runs a task in its scope until it yields, and closes the scope if the task has finished. */
static void give_turn(struct task *task)
{
    running = task;
    kheap_scope_t outside = kheap_scope_enter(heap, task->scope);
    context_switch(&scheduler, &task->context);
    kheap_scope_enter(heap, outside);
    recorder_poll();
    if (!task->done)
        return;
    print("%s: exits with %zu blocks live\n", task->name, info_of(task->scope).blocks);
    kheap_scope_close(heap, task->scope);
}

/* Prints every scope, and checks that the outermost ones add up to the whole heap. Returns the
 * number of scopes, counting KHEAP_NO_SCOPE. */
static size_t monitor(size_t turn)
{
    print("Turn %-9zu %8s %7s %8s %8s\n", turn, "bytes", "blocks", "peak", "refused");
    size_t count = 0, bytes = 0, blocks = 0;
    kheap_scope_info_t info;
    for (size_t cursor = 0; kheap_scope_next(heap, &cursor, &info); count++) {
        bool outermost = info.parent == KHEAP_NO_SCOPE;
        bytes += outermost ? info.bytes : 0;
        blocks += outermost ? info.blocks : 0;
        if (info.scope != KHEAP_NO_SCOPE)
            print(outermost ? "  %-12s %8zu %7zu %8zu %8zu%s\n"
                            : "    %-10s %8zu %7zu %8zu %8zu%s\n",
                  info.name, info.bytes, info.blocks, info.peak, info.refusals,
                  info.closed ? "  closed" : "");
    }
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    expect(bytes == stats.used && blocks == stats.blocks, "the scopes add up to the heap");
    return count;
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    (void)machine, (void)boot_hart;
    for (size_t i = 0; i < TASKS; i++)
        tasks[i].stack = memory_demand(STACK_SIZE, "a task's stack");
    heap = heap_start(HEAP_START_SIZE, (kheap_config_t){.scope_capacity = 8});

    kheap_scope_t pipeline = open_scope("pipeline", KHEAP_NO_SCOPE, 0);
    spawn(READER, "reader", read_input, pipeline, 0);
    spawn(WRITER, "writer", write_output, pipeline, 0);
    spawn(GUEST, "guest", visit, KHEAP_NO_SCOPE, 0);
    spawn(HOARDER, "hoarder", hoard, KHEAP_NO_SCOPE, HOARDER_LIMIT);

    size_t turn = 0;
    for (bool busy = true; busy; turn++) {
        busy = false;
        for (struct task *task = tasks; task < tasks + TASKS; task++)
            if (!task->done) {
                give_turn(task);
                busy = true;
            }
        if (turn % MONITOR_PERIOD == 2)
            monitor(turn);
        if (turn == 0)
            expect(info_of(tasks[GUEST].scope).closed, "the guest's scope outlives it");
    }
    kheap_scope_close(heap, pipeline);
    expect(monitor(turn) == 1, "every scope has reclaimed itself");
    heap_verify(heap);
    print("Verified: %d tasks, and no scope is left\n", TASKS);
}
