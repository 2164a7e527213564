/* What the library sees of the port, and variables that harts share without a lock. With many CPUs
 * a shared_t is atomic, and otherwise it is a plain word. Every access names its memory order, and
 * every acquire says which release it pairs with. */
#ifndef KHEAP_SHARED_H
#define KHEAP_SHARED_H

#include "../base.h"

/* The *port* is the user's three functions that give the CPU's number and turn interrupts off and
 * on. An *inline port* defines them in the header that KHEAP_PORT names, and promises that nothing
 * else runs on a CPU while its interrupts are off. A *linked port* is three ordinary functions,
 * which promise less: two harts may share a number. */
#if KHEAP_SMP && defined(KHEAP_PORT)
#define PORT_IS_INLINE 1
#else
#define PORT_IS_INLINE 0
#endif

/* With an inline port and one CPU, the port's save and restore are all the locking there is. They
 * may be a mutex, so the library never nests them in such a build. */
#define PORT_IS_THE_LOCK (PORT_IS_INLINE && KHEAP_MAX_CPUS == 1)
#define MANY_CPUS (KHEAP_SMP && !PORT_IS_THE_LOCK)

#if MANY_CPUS
#include "atomics.h"

#define CPU_COUNT KHEAP_MAX_CPUS
#define CACHE_LINE 64

typedef _Atomic size_t shared_t;

#define shared_load atomics_load
#define shared_store atomics_store
#define shared_add atomics_add
#define shared_swap_if atomics_swap_if
#define shared_fence atomics_order

INLINE size_t this_cpu(void)
{
    size_t cpu = (size_t)(int)kheap_port_cpu(); /* RISC-V widens a signed int for free */
    if (unlikely(cpu >= CPU_COUNT))
        __builtin_trap(); /* the port is wrong, or KHEAP_MAX_CPUS is too low */
    return cpu;
}

/* With interrupts off, nothing else runs on this CPU and the caller stays on it. */
#define irq_save kheap_port_irq_save
#define irq_restore kheap_port_irq_restore

#else

#define HAS_ATOMICS 0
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
#define shared_fence(order) ((void)0)
#define this_cpu() ((size_t)0)
#define irq_save() ((uintptr_t)0)
#define irq_restore(state) ((void)(state))

#endif

/* A critical section for one CPU, around steps that many CPUs would make with atomics. It must
 * never be entered inside a lock or another section. */
#if PORT_IS_THE_LOCK
#define section_enter kheap_port_irq_save
#define section_leave kheap_port_irq_restore
#else
#define section_enter() ((uintptr_t)0)
#define section_leave(state) ((void)(state))
#endif

/* Raises a high-water mark. */
INLINE void shared_raise(shared_t *mark, size_t value)
{
    size_t seen = shared_load(mark, relaxed);
    while (unlikely(seen < value) && !shared_swap_if(mark, &seen, value, relaxed))
        continue;
}

/* A relaxed load of a byte. On RISC-V, GCC's builtin would spend three more instructions. */
INLINE ptrdiff_t shared_load_byte(const int8_t *byte)
{
#if MANY_CPUS && defined(__riscv)
    ptrdiff_t value;
    __asm__ volatile("lb %0, %1" : "=r"(value) : "m"(*byte));
    ASSUME(value >= INT8_MIN);
    return value;
#elif MANY_CPUS && HAS_ATOMICS
    ptrdiff_t value = __atomic_load_n(byte, __ATOMIC_RELAXED);
    OPAQUE(value); /* or GCC widens the byte a second time, once it knows the sign */
    return value;
#elif MANY_CPUS
    return *(const volatile int8_t *)byte;
#else
    return *byte;
#endif
}

INLINE void shared_store_byte(int8_t *byte, ptrdiff_t value)
{
#if MANY_CPUS && HAS_ATOMICS && !defined(__riscv)
    __atomic_store_n(byte, (int8_t)value, __ATOMIC_RELAXED);
#elif defined(__riscv)
    __asm__ volatile("sb %z1, %0" : "=m"(*byte) : "rJ"(value));
#elif MANY_CPUS
    *(volatile int8_t *)byte = (int8_t)value;
#else
    *byte = (int8_t)value;
#endif
}

/* Stores a word's worth of such bytes at once. `bytes` must be aligned to a word. */
HELPER void shared_store_word(int8_t *bytes, size_t value)
{
#if MANY_CPUS && HAS_ATOMICS && !defined(__riscv)
    __atomic_store_n((heap_word_t *)(void *)bytes, value, __ATOMIC_RELAXED);
#else
    *(volatile heap_word_t *)(void *)bytes = value;
#endif
}

/* Reads from a block that its owner may be writing, as a walk has to. This is a data race on
 * purpose, so any value that it returns must be harmless to the caller. */
__attribute__((__no_sanitize_thread__)) HELPER uint64_t shared_glance(const void *word)
{
    typedef uint64_t MAY_ALIAS glance_t;
    return *(const volatile glance_t *)word;
}

__attribute__((__no_sanitize_thread__)) HELPER uintptr_t shared_glance_word(const void *word)
{
    return *(const volatile heap_word_t *)word;
}

#endif
