/* Atomic operations on a word, written so that the memory order which is asked for reaches the
 * instructions.
 *
 * On RISC-V, GCC before 13.3 takes the order of a compare-and-swap from its failure argument, and
 * puts an acquire on the store-conditional. Neither ThreadSanitizer nor an emulator can see that.
 * So no other file compares and swaps by itself, and tests/system/test_orderings.py reads the
 * disassembly of these functions. */
#ifndef KHEAP_ATOMICS_H
#define KHEAP_ATOMICS_H

#include "../base.h"

/* Whether the target has atomic swap and add. Every target can load and store a word atomically. */
#ifdef __clang__
#define HAS_ATOMICS (__CLANG_ATOMIC_POINTER_LOCK_FREE == 2)
#else
#define HAS_ATOMICS (__GCC_ATOMIC_POINTER_LOCK_FREE == 2)
#endif

/* Every GCC 13 gets the fences, which do no harm from 13.3 on. */
#if defined(__riscv) && !defined(__clang__) && __GNUC__ < 14
#define ATOMICS_NEED_FENCES 1
#define atomics_fence(which) __asm__ volatile("fence " which ::: "memory")
#else
#define ATOMICS_NEED_FENCES 0
#define atomics_fence(which) ((void)0)
#endif

/* A freestanding program has no <stdatomic.h>, so the library uses the compilers' builtins. */
#ifdef __clang__
#define builtin_load __c11_atomic_load
#define builtin_store __c11_atomic_store
#define builtin_add __c11_atomic_fetch_add
#define builtin_swap __c11_atomic_exchange
#define builtin_swap_if(variable, expected, value, order)                                          \
    __c11_atomic_compare_exchange_strong(variable, expected, value, order, ORDER_relaxed)
#else
#define builtin_load __atomic_load_n
#define builtin_store __atomic_store_n
#define builtin_add __atomic_fetch_add
#define builtin_swap __atomic_exchange_n
#define builtin_swap_if(variable, expected, value, order)                                          \
    __atomic_compare_exchange_n(variable, expected, value, false, order, ORDER_relaxed)
#endif

#define ORDER_relaxed __ATOMIC_RELAXED
#define ORDER_acquire __ATOMIC_ACQUIRE
#define ORDER_release __ATOMIC_RELEASE
#define ORDER_seq_cst __ATOMIC_SEQ_CST

#if HAS_ATOMICS
#define atomics_load(variable, order) builtin_load(variable, ORDER_##order)
#define atomics_store(variable, value, order) atomics_store_ordered(variable, value, ORDER_##order)
#else
#define atomics_load(variable, order) atomics_load_plainly(variable, ORDER_##order)
#define atomics_store(variable, value, order) atomics_store_plainly(variable, value, ORDER_##order)
#endif

/* A fence, which orders plain accesses too. GCC's ThreadSanitizer refuses fences and would learn
 * nothing from one, so there it only stops the compiler. */
#ifdef __SANITIZE_THREAD__
#define atomics_order(order) __asm__ volatile("" ::: "memory")
#else
#define atomics_order(order) __atomic_thread_fence(ORDER_##order)
#endif

/* An add and a swap return the variable's earlier value. */
#define atomics_add(variable, amount, order) builtin_add(variable, amount, ORDER_##order)
#define atomics_swap(variable, value, order) builtin_swap(variable, value, ORDER_##order)

/* Compare-and-swap: stores `value` and returns true if the variable equals *expected. Otherwise it
 * loads the variable into *expected, with relaxed order. */
#define atomics_swap_if(variable, expected, value, order)                                          \
    atomics_swap_if_ordered(variable, expected, value, ORDER_##order)

/* On a target without atomics, Clang's builtins would call a library even to load or store. These
 * two functions use a plain access and fences instead. */
ALWAYS_INLINE size_t atomics_load_plainly(const _Atomic size_t *variable, int order)
{
    size_t value = *(const volatile size_t *)(const volatile void *)variable;
    if (order != ORDER_relaxed)
        atomics_order(seq_cst);
    return value;
}

ALWAYS_INLINE void atomics_store_plainly(_Atomic size_t *variable, size_t value, int order)
{
    if (order != ORDER_relaxed)
        atomics_order(seq_cst);
    *(volatile size_t *)(volatile void *)variable = value;
    if (order == ORDER_seq_cst)
        atomics_order(seq_cst);
}

/* The compilers that need fences also make every store an amoswap, which is slower than a fence and
 * a store. */
ALWAYS_INLINE void atomics_store_ordered(_Atomic size_t *variable, size_t value, int order)
{
    if (!ATOMICS_NEED_FENCES || order == ORDER_seq_cst) {
        builtin_store(variable, value, order);
        return;
    }
    if (order == ORDER_release)
        atomics_fence("rw, w");
    *(volatile size_t *)(volatile void *)variable = value;
}

ALWAYS_INLINE bool atomics_swap_if_ordered(_Atomic size_t *variable, size_t *expected, size_t value,
                                           int order)
{
    if (!ATOMICS_NEED_FENCES)
        return builtin_swap_if(variable, expected, value, order);
    if (order != ORDER_relaxed && order != ORDER_acquire)
        atomics_fence("rw, rw");
    bool swapped = builtin_swap_if(variable, expected, value, ORDER_relaxed);
    if (order != ORDER_relaxed && order != ORDER_release)
        atomics_fence("rw, rw");
    return swapped;
}

#endif
