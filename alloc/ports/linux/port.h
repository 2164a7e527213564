/* The inline port behind the shared libraries. It treats a Linux process as the machine, and each
 * thread as a CPU, so each thread has a cache of its own.
 *
 * A thread takes a CPU number at its first call. When it ends, it flushes its cache and gives the
 * number back. Threads that find no number left, or that allocate after giving theirs back, share
 * number 0 under a mutex. */
#ifndef PRELOAD_PORT_H
#define PRELOAD_PORT_H

#include <stdbool.h>
#include <stdint.h>

#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

/* A HIDDEN name is shared between the files of this folder, and not exported by the library. */
#define HIDDEN __attribute__((visibility("hidden")))

HIDDEN extern THREAD_LOCAL unsigned thread_number;

/* Gives the thread a number, or else locks number 0. Returns true if the caller must unlock that by
 * calling threads_leave. */
HIDDEN uintptr_t threads_enter(void);
HIDDEN void threads_leave(void);

/* The heap's lock is a mutex, so that a waiting thread sleeps and so that fork can hold
 * the lock. */
HIDDEN void threads_lock_heap(void);
HIDDEN void threads_unlock_heap(void);

/* Called by a signal handler, this returns whether the interrupted thread may hold one of the
 * library's locks. If so, signal `number` is raised again once the thread has dropped them all.
 * Pass 0 to ask without deferring a signal. */
HIDDEN bool threads_defer_signal(int number);

#define KHEAP_PORT_LOCK threads_lock_heap
#define KHEAP_PORT_UNLOCK threads_unlock_heap

/* A walk of the stack must know where to stop: code without frame pointers leaves any value in that
 * register, and the next stack's guard page may be near. A thread's thread-local variables lie just
 * above its stack, so they mark the end. For the first thread, glibc records the end. */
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
