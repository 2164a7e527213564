/* The linked port, for supervisor mode with the CPU number in `tp`. The kernel uses it with
 * KERNEL_PORT=linked, and otherwise alloc/ports/kheap_port_riscv_s.h. */
#include <kheap.h>

unsigned kheap_port_cpu(void)
{
    unsigned cpu;
    __asm__ volatile("mv %0, tp" : "=r"(cpu));
    return cpu;
}

/* The state is sstatus.SIE, bit 1. */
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
