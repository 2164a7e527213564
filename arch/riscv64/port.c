/* The heap's port as three functions to link with, for supervisor mode with the CPU number in `tp`.
 * The kernel uses this file with KERNEL_PORT=linked, and by default the inline port in
 * alloc/ports/kheap_port_riscv_s.h. */
#include <kheap.h>

unsigned kheap_port_cpu(void)
{
    unsigned cpu;
    __asm__ volatile("mv %0, tp" : "=r"(cpu));
    return cpu;
}

/* The state that is saved and restored is bit 1 of sstatus, SIE, which enables interrupts. */
uintptr_t kheap_port_irq_save(void)
{
    uintptr_t status;
    __asm__ volatile("csrrci %0, sstatus, 2" : "=r"(status)::"memory");
    return status & 2;
}

void kheap_port_irq_restore(uintptr_t state)
{
    __asm__ volatile("csrs sstatus, %0" ::"r"(state) : "memory");
}
