/* The clock, and each hart's timer. Times are in ticks of the device tree's timebase. */
#ifndef TIMER_H
#define TIMER_H

#include <stddef.h>
#include <stdint.h>

static inline uint64_t time_now(void)
{
    uint64_t ticks;
    __asm__ volatile("rdtime %0" : "=r"(ticks));
    return ticks;
}

/* Turns this hart's interrupts on, and calls `handler` periodically from the timer interrupt. Each
 * period starts when the handler returns. */
void timer_start(uint64_t period, void (*handler)(void));

/* Stops this hart's timer, and leaves its interrupts off. */
void timer_stop(void);

/* trap.c calls this on each timer interrupt. */
void timer_interrupt(void);

/* Halts this hart for up to `ticks`. Interrupts may be on or off. */
void timer_nap(uint64_t ticks);

/* A loop that waits for another hart calls this on each turn, counting from 1. It naps now and
 * then, because an emulated hart that only spins keeps the other one from running. */
static inline void spin_politely(size_t turn)
{
    if (turn % 256 == 0)
        timer_nap(500);
}

#endif
