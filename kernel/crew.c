#include "crew.h"

#include <kheap.h>
#include <stdatomic.h>

#include "arch.h"
#include "console.h"
#include "memory.h"

#define STACK_SIZE ((size_t)16 << 10)
#define NAPS_A_SECOND 20000

/* Constant once harts run. */
static struct {
    size_t count, hart[KHEAP_MAX_CPUS];
    char *stack[KHEAP_MAX_CPUS];
    uint64_t nap;
    void (*job)(size_t cpu);
} crew;

static atomic_size_t arrivals;

size_t crew_prepare(const struct machine *machine, size_t boot_hart)
{
    crew.count = 1;
    crew.nap = machine->timebase / NAPS_A_SECOND + 1;
    for (size_t i = 0; i < machine->hart_count && crew.count < KHEAP_MAX_CPUS; i++) {
        if (machine->hart[i] == boot_hart)
            continue;
        crew.hart[crew.count] = machine->hart[i];
        crew.stack[crew.count++] = memory_demand(STACK_SIZE, "a hart's stack");
    }
    if (crew.count < machine->hart_count)
        print("Using %zu of the %zu harts: see KHEAP_MAX_CPUS\n", crew.count, machine->hart_count);
    return crew.count;
}

void crew_relax(void *unused)
{
    (void)unused;
    timer_nap(crew.nap);
}

/* The default order, seq_cst, makes all that was done before the meeting visible after it. */
void crew_meet(void)
{
    size_t complete = (arrivals++ / crew.count + 1) * crew.count;
    while (arrivals < complete)
        crew_relax(NULL);
}

static void do_job(void)
{
    crew.job(kheap_port_cpu());
    crew_meet();
}

void crew_run(void (*job)(size_t cpu))
{
    crew.job = job;
    for (size_t cpu = 1; cpu < crew.count; cpu++) {
        struct hart_launch *launch = (struct hart_launch *)(crew.stack[cpu] + STACK_SIZE) - 1;
        *launch = (struct hart_launch){cpu, do_job, crew.hart[cpu]};
        long error = hart_start(launch);
        if (error)
            panic("the firmware refused to start hart %zu: SBI error %ld", crew.hart[cpu], error);
    }
    do_job();
}
