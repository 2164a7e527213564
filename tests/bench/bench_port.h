/* The inline port of the host benchmarks: each thread is a CPU, and nothing interrupts it. */
#ifndef BENCH_PORT_H
#define BENCH_PORT_H

#include <stdint.h>

extern _Thread_local unsigned bench_cpu;

#ifdef KHEAP_PORT
#define PORT_FUNCTION static inline __attribute__((unused))
#else
#define PORT_FUNCTION
#endif

PORT_FUNCTION unsigned kheap_port_cpu(void)
{
    return bench_cpu;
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
