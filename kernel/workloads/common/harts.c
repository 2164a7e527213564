/* Numbers the harts as CPUs, with the boot hart as CPU 0, and gives them a barrier to meet at. */
#include "harts.h"

#include <kheap.h>
#include <stdatomic.h>

#include "arch.h"
#include "console.h"
#include "memory.h"

#define STACK_SIZE ((size_t)16 << 10)
#define NAPS_A_SECOND 20000

/* `harts` does not change once the other harts are running. Its arrays are indexed by CPU
 * number. */
static struct {
    size_t count, hart[KHEAP_MAX_CPUS];
    char *stack[KHEAP_MAX_CPUS];
    uint64_t nap; /* how long harts_relax sleeps, in ticks */
    void (*job)(size_t cpu);
} harts;

static atomic_size_t arrivals;

size_t harts_prepare(const struct machine *machine, size_t boot_hart)
{
    harts.count = 1;
    harts.nap = machine->timebase / NAPS_A_SECOND + 1;
    for (size_t i = 0; i < machine->hart_count && harts.count < KHEAP_MAX_CPUS; i++) {
        if (machine->hart[i] == boot_hart)
            continue;
        harts.hart[harts.count] = machine->hart[i];
        harts.stack[harts.count++] = memory_demand(STACK_SIZE, "a hart's stack");
    }
    if (harts.count < machine->hart_count)
        print("Using %zu of the %zu harts: see KHEAP_MAX_CPUS\n", harts.count, machine->hart_count);
    return harts.count;
}

void harts_relax(void *unused)
{
    (void)unused;
    timer_nap(harts.nap);
}

/* `arrivals` is never reset, so a meeting is complete when it reaches the next multiple of the
 * number of harts. Its accesses are seq_cst, which makes all that a hart did before the meeting
 * visible to the others after it. */
void harts_meet(void)
{
    size_t complete = (arrivals++ / harts.count + 1) * harts.count;
    while (arrivals < complete)
        harts_relax(NULL);
}

static void do_job(void)
{
    harts.job(kheap_port_cpu());
    harts_meet();
}

void harts_run(void (*job)(size_t cpu))
{
    harts.job = job;
    for (size_t cpu = 1; cpu < harts.count; cpu++) {
        struct hart_launch *launch = (struct hart_launch *)(harts.stack[cpu] + STACK_SIZE) - 1;
        *launch = (struct hart_launch){cpu, do_job, harts.hart[cpu]};
        long error = hart_start(launch);
        if (error)
            panic("the firmware refused to start hart %zu: SBI error %ld", harts.hart[cpu], error);
    }
    do_job();
}
