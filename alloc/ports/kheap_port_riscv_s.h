/* An inline port for RISC-V supervisor mode, 32 or 64 bits, with the CPU's number in `tp`. Compile
 * the library with -DKHEAP_SMP=1 -DKHEAP_PORT='"kheap_port_riscv_s.h"'. */
#ifndef KHEAP_PORT_RISCV_S_H
#define KHEAP_PORT_RISCV_S_H

#include <stdint.h>

#define KHEAP_SSTATUS_SIE 2

/* Since GCC 12, -march=rv64imac leaves out the instructions for control registers, so KHEAP_CSR
 * turns them on for one instruction. */
#if !defined(__riscv_zicsr) && (__GNUC__ >= 12 || (defined(__clang__) && __clang_major__ >= 17))
#define KHEAP_CSR(instruction) ".option push\n.option arch, +zicsr\n" instruction "\n.option pop"
#else
#define KHEAP_CSR(instruction) instruction
#endif

static inline unsigned kheap_port_cpu(void)
{
    unsigned cpu;
    __asm__ volatile("mv %0, tp" : "=r"(cpu));
    return cpu;
}

static inline uintptr_t kheap_port_irq_save(void)
{
    uintptr_t status;
    __asm__ volatile(KHEAP_CSR("csrrci %0, sstatus, %1")
                     : "=r"(status)
                     : "i"(KHEAP_SSTATUS_SIE)
                     : "memory");
    return status;
}

static inline void kheap_port_irq_restore(uintptr_t state)
{
    __asm__ volatile(KHEAP_CSR("csrs sstatus, %0")::"r"(state & KHEAP_SSTATUS_SIE) : "memory");
}

#endif
