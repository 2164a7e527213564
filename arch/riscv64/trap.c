/* Traps, and the timer, which is the only one that returns. */
#include <kheap.h>

#include "arch.h"
#include "sbi.h"

#define CAUSE_TIMER ((uintptr_t)1 << 63 | 5)
#define SIE_TIMER 0x20
#define SSTATUS_SIE 2
#define NEVER UINT64_MAX

/* Each CPU touches only its own. */
static struct timer {
    uint64_t period;
    void (*handler)(void);
} timers[KHEAP_MAX_CPUS];

void (*fatal_trap_handler)(const char *name, uintptr_t cause, uintptr_t pc, uintptr_t address);

void trap_dispatch(uintptr_t cause, uintptr_t pc, uintptr_t address);

/* Also clears a pending timer interrupt. */
static void set_alarm(uint64_t when)
{
    sbi_call(SBI_TIMER, 0, when, 0, 0);
    __asm__ volatile("csrs sie, %0" ::"r"(SIE_TIMER));
}

void timer_start(uint64_t period, void (*handler)(void))
{
    timers[kheap_port_cpu()] = (struct timer){period, handler};
    set_alarm(time_now() + period);
    kheap_port_irq_restore(SSTATUS_SIE);
}

void timer_stop(void)
{
    kheap_port_irq_save();
    timers[kheap_port_cpu()].handler = NULL;
    set_alarm(NEVER);
}

/* The alarm is left to ring, so a running timer ticks early instead of losing its beat. */
void timer_nap(uint64_t ticks)
{
    uintptr_t state = kheap_port_irq_save();
    set_alarm(time_now() + ticks);
    __asm__ volatile("wfi");
    kheap_port_irq_restore(state);
}

static const char *cause_name(uintptr_t cause)
{
    static const char *const names[] = {
        "misaligned instruction", "instruction access fault",
        "illegal instruction",    "breakpoint",
        "misaligned load",        "load access fault",
        "misaligned store",       "store access fault",
    };
    return cause < sizeof names / sizeof *names ? names[cause] : "unexpected trap";
}

void trap_dispatch(uintptr_t cause, uintptr_t pc, uintptr_t address)
{
    if (cause != CAUSE_TIMER)
        fatal_trap_handler(cause_name(cause), cause, pc, address);
    const struct timer *timer = &timers[kheap_port_cpu()];
    if (timer->handler)
        timer->handler();
    set_alarm(timer->handler ? time_now() + timer->period : NEVER);
}
