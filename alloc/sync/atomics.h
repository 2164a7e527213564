/* Atomic operations on a word, with orderings that reach the instructions.
 *
 * On RISC-V, GCC before 13.3 takes the order of a compare-and-swap from its failure argument and
 * puts an acquire on the store-conditional. Neither ThreadSanitizer nor an emulator can see that.
 * So no other file compares and swaps by itself, and a test reads the disassembly of all these. */
#ifndef KHEAP_ATOMICS_H
#define KHEAP_ATOMICS_H

#include <stdatomic.h>

#include "../base.h"

#if defined(__riscv) && !defined(__clang__) && __GNUC__ < 14
#define ATOMICS_NEED_FENCES 1
#define atomics_fence(which) __asm__ volatile("fence " which ::: "memory")
#else
#define ATOMICS_NEED_FENCES 0
#define atomics_fence(which) ((void)0)
#endif

#define atomics_load(variable, order) atomic_load_explicit(variable, memory_order_##order)
#define atomics_store(variable, value, order)                                                      \
    atomics_store_ordered(variable, value, memory_order_##order)

/* These two return the value before. */
#define atomics_add(variable, amount, order)                                                       \
    atomic_fetch_add_explicit(variable, amount, memory_order_##order)
#define atomics_swap(variable, value, order)                                                       \
    atomic_exchange_explicit(variable, value, memory_order_##order)

/* Stores `value` if the variable is *expected; otherwise loads it into *expected, relaxed. */
#define atomics_swap_if(variable, expected, value, order)                                          \
    atomics_swap_if_ordered(variable, expected, value, memory_order_##order)

/* Those compilers also make every store an amoswap, which is slower than a fence and a store. */
ALWAYS_INLINE void atomics_store_ordered(atomic_size_t *variable, size_t value, memory_order order)
{
    if (!ATOMICS_NEED_FENCES || order == memory_order_seq_cst) {
        atomic_store_explicit(variable, value, order);
        return;
    }
    if (order == memory_order_release)
        atomics_fence("rw, w");
    *(volatile size_t *)(volatile void *)variable = value;
}

ALWAYS_INLINE bool atomics_swap_if_ordered(atomic_size_t *variable, size_t *expected, size_t value,
                                           memory_order order)
{
    const memory_order relaxed = memory_order_relaxed;
    if (!ATOMICS_NEED_FENCES)
        return atomic_compare_exchange_strong_explicit(variable, expected, value, order, relaxed);
    if (order != relaxed && order != memory_order_acquire)
        atomics_fence("rw, rw");
    bool swapped =
        atomic_compare_exchange_strong_explicit(variable, expected, value, relaxed, relaxed);
    if (order != relaxed && order != memory_order_release)
        atomics_fence("rw, rw");
    return swapped;
}

#endif
