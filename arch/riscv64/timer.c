/* The firmware gives each hart one alarm, which rings once. The periodic timer sets it again after
 * each interrupt, and a nap borrows it. */
#include "timer.h"

#include "cpu.h"
#include "sbi.h"

#define SIE_TIMER 0x20
#define SSTATUS_SIE 2
#define NEVER UINT64_MAX

/* Each CPU touches only its own timer, so there is no lock. */
static struct timer {
    uint64_t period;
    void (*handler)(void); /* NULL while the timer is stopped */
} timers[KHEAP_MAX_CPUS];

/* Setting the alarm also clears a timer interrupt that is pending. */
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

void timer_interrupt(void)
{
    const struct timer *timer = &timers[kheap_port_cpu()];
    if (timer->handler)
        timer->handler();
    set_alarm(timer->handler ? time_now() + timer->period : NEVER);
}

/* A nap replaces the periodic timer's alarm, and leaves its own interrupt pending. So a running
 * timer ticks as soon as interrupts are on, and carries on from there instead of stopping. */
void timer_nap(uint64_t ticks)
{
    uintptr_t state = kheap_port_irq_save();
    set_alarm(time_now() + ticks);
    __asm__ volatile("wfi");
    kheap_port_irq_restore(state);
}
