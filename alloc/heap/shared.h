/* Variables that harts share without the lock: C11 atomics with KHEAP_SMP, plain ones without.
 * Every use names its memory order, and gives the reason unless it is a relaxed statistic. */
#ifndef KHEAP_SHARED_H
#define KHEAP_SHARED_H

#include "../base.h"

#if KHEAP_SMP
#include <stdatomic.h>

#define CPU_COUNT KHEAP_MAX_CPUS
#define CACHE_LINE 64

typedef _Atomic size_t shared_t;

#define shared_load(variable, order) atomic_load_explicit(variable, memory_order_##order)
#define shared_store(variable, value, order)                                                       \
    atomic_store_explicit(variable, value, memory_order_##order)

/* Returns the value before. */
#define shared_add(variable, amount, order)                                                        \
    atomic_fetch_add_explicit(variable, amount, memory_order_##order)

/* Stores `value` if the variable is *expected; otherwise loads it into *expected, relaxed. */
#define shared_swap_if(variable, expected, value, order)                                           \
    atomic_compare_exchange_strong_explicit(variable, expected, value, memory_order_##order,       \
                                            memory_order_relaxed)

/* A release store by the variable's only writer. GCC before 13 would make it an amoswap. */
INLINE void shared_publish(shared_t *variable, size_t value)
{
#if defined(__riscv) && !defined(__clang__) && __GNUC__ < 13
    atomic_thread_fence(memory_order_release);
    *(volatile size_t *)(volatile void *)variable = value;
#else
    shared_store(variable, value, release);
#endif
}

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
