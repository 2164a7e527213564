/* An inline port for RISC-V supervisor mode, 32 or 64 bits, with the CPU's number in `tp`. Compile
 * the library with -DKHEAP_SMP=1 -DKHEAP_PORT='"kheap_port_riscv_s.h"'. */
#ifndef KHEAP_PORT_RISCV_S_H
#define KHEAP_PORT_RISCV_S_H

#include <stdint.h>

#define KHEAP_SSTATUS_SIE 2

static inline unsigned kheap_port_cpu(void)
{
    unsigned cpu;
    __asm__ volatile("mv %0, tp" : "=r"(cpu));
    return cpu;
}

static inline uintptr_t kheap_port_irq_save(void)
{
    uintptr_t status;
    __asm__ volatile("csrrci %0, sstatus, %1" : "=r"(status) : "i"(KHEAP_SSTATUS_SIE) : "memory");
    return status;
}

static inline void kheap_port_irq_restore(uintptr_t state)
{
    __asm__ volatile("csrs sstatus, %0" ::"r"(state & KHEAP_SSTATUS_SIE) : "memory");
}

#endif
