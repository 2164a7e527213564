/* The inline port behind libkheap-preload.so: a Linux process is the machine, and each thread a
 * CPU.
 *
 * A thread takes a number at its first call and gives it back, with its cache, when it ends. Number
 * 0 is shared, under a mutex, by threads that find none left or are past their end. */
#ifndef PRELOAD_PORT_H
#define PRELOAD_PORT_H

#include <stdbool.h>
#include <stdint.h>

#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/* A HIDDEN name is shared between the files of this folder, and not exported by the library. */
#define HIDDEN __attribute__((visibility("hidden")))

HIDDEN extern THREAD_LOCAL unsigned thread_number;

/* Gives the thread a number, or else locks number 0. Returns whether that has to be unlocked. */
HIDDEN uintptr_t threads_enter(void);
HIDDEN void threads_leave(void);

/* A thread that waits for the heap sleeps, and a fork can hold the heap still. */
HIDDEN void threads_lock_heap(void);
HIDDEN void threads_unlock_heap(void);

/* For a signal's handler: whether its thread may hold a lock of ours. If so, `number`, unless it is
 * 0, is raised again when that is over. */
HIDDEN bool threads_defer_signal(int number);

#define KHEAP_PORT_LOCK threads_lock_heap
#define KHEAP_PORT_UNLOCK threads_unlock_heap

/* Code without frame pointers leaves anything in that register, and the next stack's guard page may
 * be near. A thread's variables lie just above its stack, except the first thread's. */
extern void *first_stack_end __asm__("__libc_stack_end");
#define KHEAP_PORT_STACK_END(frame)                                                                \
    ((uintptr_t)(frame) < (uintptr_t)&thread_number ? (uintptr_t)&thread_number                    \
                                                    : (uintptr_t)first_stack_end)

__attribute__((unused)) static inline unsigned kheap_port_cpu(void)
{
    return thread_number;
}

__attribute__((unused)) static inline uintptr_t kheap_port_irq_save(void)
{
    return __builtin_expect(thread_number, 1) ? 0 : threads_enter();
}

__attribute__((unused)) static inline void kheap_port_irq_restore(uintptr_t state)
{
    if (__builtin_expect(state != 0, 0))
        threads_leave();
}

#endif
