/* Variables that harts share without the lock: C11 atomics with KHEAP_SMP, plain ones without.
 * Every use names its memory order, and gives the reason unless it is a relaxed statistic. */
#ifndef KHEAP_SHARED_H
#define KHEAP_SHARED_H

#include "../base.h"

#if KHEAP_SMP
#include "../sync/atomics.h"

#define CPU_COUNT KHEAP_MAX_CPUS
#define CACHE_LINE 64

typedef atomic_size_t shared_t;

#define shared_load atomics_load
#define shared_store atomics_store
#define shared_add atomics_add
#define shared_swap_if atomics_swap_if
#define shared_publish(variable, value) shared_store(variable, value, release)

INLINE size_t this_cpu(void)
{
    size_t cpu = (size_t)(int)kheap_port_cpu(); /* as signed, RISC-V need not widen it */
    if (unlikely(cpu >= CPU_COUNT))
        __builtin_trap(); /* the port is wrong, or KHEAP_MAX_CPUS is too low */
    return cpu;
}

/* With interrupts off, nothing else runs on this CPU and the caller stays on it. */
#define irq_save kheap_port_irq_save
#define irq_restore kheap_port_irq_restore

#else

#define CPU_COUNT 1
#define CACHE_LINE sizeof(uint64_t)

typedef size_t shared_t;

INLINE size_t plain_add(size_t *variable, size_t amount)
{
    *variable += amount;
    return *variable - amount;
}

#define shared_load(variable, order) (*(variable))
#define shared_store(variable, value, order) ((void)(*(variable) = (value)))
#define shared_add(variable, amount, order) plain_add(variable, amount)
#define shared_swap_if(variable, expected, value, order)                                           \
    (*(variable) == *(expected) ? (*(variable) = (value), true)                                    \
                                : (*(expected) = *(variable), false))
#define shared_publish(variable, value) shared_store(variable, value, release)
#define this_cpu() ((size_t)0)
#define irq_save() ((uintptr_t)0)
#define irq_restore(state) ((void)(state))

#endif

/* Raises a high-water mark. */
INLINE void shared_raise(shared_t *mark, size_t value)
{
    size_t seen = shared_load(mark, relaxed);
    while (unlikely(seen < value) && !shared_swap_if(mark, &seen, value, relaxed))
        continue;
}

#endif
