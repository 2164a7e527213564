/* What a hart can learn about itself, or do to itself, without the firmware.
 *
 * The kernel reads the CPU number and turns interrupts off through the same port as the heap:
 * kheap_port_cpu, kheap_port_irq_save and kheap_port_irq_restore. They come from the inline header
 * that KHEAP_PORT names, or else from port.c. */
#ifndef CPU_H
#define CPU_H

#include <stdint.h>

#include <kheap.h>
#ifdef KHEAP_PORT
#include KHEAP_PORT
#endif

static inline _Noreturn void halt(void)
{
    for (;;)
        __asm__ volatile("wfi");
}

/* QEMU counts instructions only under -icount, and then it counts those of all harts together. */
static inline uint64_t instructions_retired(void)
{
    uint64_t count;
    __asm__ volatile("rdinstret %0" : "=r"(count)::"memory");
    return count;
}

#endif
