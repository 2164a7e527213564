/* A port that measures how long interrupts stay off, for KERNEL_PORT=timed. It wraps the inline
 * port, and counts the instructions from each outermost save to its restore. It works only on one
 * hart, under QEMU's -icount. */
#ifndef TIMED_PORT_H
#define TIMED_PORT_H

#define PORT_IS_TIMED 1

#define kheap_port_irq_save untimed_irq_save
#define kheap_port_irq_restore untimed_irq_restore
#include <kheap_port_riscv_s.h>
#undef kheap_port_irq_save
#undef kheap_port_irq_restore

/* `depth` counts the saves that have not been restored, `since` is the instruction count at the
 * outermost of them, and `longest` is the result. The variable is weak, so that every file that
 * includes this header shares one copy. */
__attribute__((weak)) struct port_times {
    uint64_t depth, since, longest;
} port_times;

static inline uint64_t port_now(void)
{
    uint64_t count;
    __asm__ volatile("rdinstret %0" : "=r"(count)::"memory");
    return count;
}

static inline uintptr_t kheap_port_irq_save(void)
{
    uintptr_t state = untimed_irq_save();
    if (!port_times.depth++)
        port_times.since = port_now();
    return state;
}

static inline void kheap_port_irq_restore(uintptr_t state)
{
    if (port_times.depth && !--port_times.depth &&
        port_now() - port_times.since > port_times.longest)
        port_times.longest = port_now() - port_times.since;
    untimed_irq_restore(state);
}

#endif
