/* The library's lock. With many CPUs it is a test-and-set spinlock, held with interrupts off, so
 * that a handler never waits for the code that it interrupted. It is unfair on purpose: with a fair
 * lock, a hypervisor might deschedule the next CPU in line, and that would stall the rest. A port
 * may put its own lock in its place.
 *
 * With one CPU the lock is the port's critical section, or without a port nothing at all. */
#ifndef KHEAP_LOCK_H
#define KHEAP_LOCK_H

#include "shared.h"

#if MANY_CPUS

struct lock {
    shared_t held;

    /* Only the holder touches these. */
    size_t turns; /* how often the lock has been held, for kheap_stats */
    uintptr_t irq_state;

    bool is_broken; /* see lock_break */
};

/* These are messages and not errors, as a program may supply the __atomic functions that the
 * compiler then calls. */
#if !HAS_ATOMICS && !KHEAP_HAS_PORT_LOCK
#pragma message                                                                                    \
    "This target has no atomic instructions. Define KHEAP_PORT_LOCK in an inline port, "           \
    "or set KHEAP_MAX_CPUS=1 with one: see docs/harts.md."
#elif !HAS_ATOMICS && (KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS || KHEAP_MALLOC)
#pragma message "This target has no atomic instructions. For many CPUs, the observers and "        \
                "KHEAP_MALLOC need you to supply __atomic functions."
#endif

#define SPINS_PER_RELAX 256

#if __STDC_HOSTED__ && defined(__unix__) && !defined(__KERNEL__)
/* In a hosted program, threads are preempted whatever the port does, and the holder may be waiting
 * for the very core that a waiter spins on. */
int sched_yield(void);
#define default_relax() ((void)sched_yield())
#else
#define default_relax() ((void)0)
#endif

HELPER void pause_hint(void)
{
#if defined(__riscv)
    __asm__ volatile(".4byte 0x0100000f"); /* pause; without Zihintpause, a fence of nothing */
#elif defined(__x86_64__) || defined(__i386__)
    __asm__ volatile("pause");
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
}

/* The acquire pairs with the release of the previous holder. With a port's lock, the caller holds
 * that already, and there is nothing more to take. */
INLINE bool lock_try(struct lock *lock)
{
    return KHEAP_HAS_PORT_LOCK || !atomics_swap(&lock->held, 1, acquire);
}

/* A waiter only reads, so that the holder keeps the cache line. */
OUTLINE void lock_await(struct lock *lock, const kheap_config_t *config)
{
    for (size_t spins = 1; shared_load(&lock->held, relaxed) || !lock_try(lock); spins++) {
        if (spins % SPINS_PER_RELAX)
            pause_hint();
        else if (config->relax)
            config->relax(config->context);
        else
            default_relax();
    }
}

INLINE void lock_take(struct lock *lock, const kheap_config_t *config)
{
    uintptr_t irq_state = irq_save();
    if (!lock->is_broken)
        kheap_take_port_lock();
    if (unlikely(!lock_try(lock)))
        lock_await(lock, config);
    lock->irq_state = irq_state;
}

INLINE void lock_drop(struct lock *lock)
{
    uintptr_t irq_state = lock->irq_state;
    lock->turns++;
    if (!KHEAP_HAS_PORT_LOCK)
        shared_store(&lock->held, 0, release);
    if (!lock->is_broken)
        kheap_drop_port_lock();
    irq_restore(irq_state);
}

/* Takes the lock away from a holder that will never run again, for kheap_panic. A port's lock
 * cannot be taken away, so from now on it is not used. */
HELPER void lock_break(struct lock *lock)
{
    lock->is_broken = true;
    shared_store(&lock->held, 0, relaxed); /* no other hart runs */
}

/* False if the lock has been overwritten with something that it can never hold. */
#define lock_is_plausible(lock) (shared_load(&(lock)->held, relaxed) <= 1)

#else

struct lock {
    uintptr_t irq_state;
    size_t turns;
    bool is_broken;
};

HELPER void lock_break(struct lock *lock)
{
    lock->is_broken = true;
}

INLINE void lock_take(struct lock *lock, const kheap_config_t *config)
{
    (void)config;
    if (PORT_IS_THE_LOCK && !lock->is_broken)
        lock->irq_state = section_enter();
}

INLINE void lock_drop(struct lock *lock)
{
    if (PORT_IS_THE_LOCK && !lock->is_broken) {
        lock->turns++;
        section_leave(lock->irq_state);
    }
}

#define lock_is_plausible(lock) true

#endif
#endif
