/* The port of races.c. Nothing interrupts a thread there. */
#ifndef RACE_PORT_H
#define RACE_PORT_H

#include <stdint.h>

#ifdef KHEAP_PORT
#define PORT_FUNCTION static inline __attribute__((unused))
#else
#define PORT_FUNCTION
#endif

unsigned race_cpu(void);

PORT_FUNCTION unsigned kheap_port_cpu(void)
{
    return race_cpu();
}

PORT_FUNCTION uintptr_t kheap_port_irq_save(void)
{
    return 0;
}

PORT_FUNCTION void kheap_port_irq_restore(uintptr_t state)
{
    (void)state;
}

#endif
