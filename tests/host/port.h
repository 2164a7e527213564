/* The port of the host tests: each thread says which CPU it is, and has an interrupt flag. With
 * KHEAP_PORT the library includes it; otherwise rig.c does, to define the linked functions. */
#ifndef PORT_H
#define PORT_H

#include <kheap.h>

extern _Thread_local unsigned test_cpu;
extern _Thread_local volatile bool interrupts_off;

#ifdef KHEAP_PORT
#define PORT_FUNCTION static inline __attribute__((unused))
#else
#define PORT_FUNCTION
#endif

PORT_FUNCTION unsigned kheap_port_cpu(void)
{
    return test_cpu;
}

/* With one CPU the pair may be a mutex, which must not be taken twice. */
PORT_FUNCTION uintptr_t kheap_port_irq_save(void)
{
    bool were_on = !interrupts_off;
    interrupts_off = true;
    __asm__ volatile("" ::: "memory");
#if KHEAP_MAX_CPUS == 1
    extern unsigned port_depth;
    if (port_depth++)
        __builtin_trap();
#endif
    return were_on;
}

PORT_FUNCTION void kheap_port_irq_restore(uintptr_t state)
{
#if KHEAP_MAX_CPUS == 1
    extern unsigned port_depth;
    port_depth--;
#endif
    __asm__ volatile("" ::: "memory");
    interrupts_off = !state;
}

#endif
