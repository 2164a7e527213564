/* A ticket spinlock, so harts are served in turn, held with interrupts off, so a handler never
 * waits for the code that it interrupted. With one CPU it is a critical section, or nothing. */
#ifndef KHEAP_LOCK_H
#define KHEAP_LOCK_H

#include "shared.h"

#if MANY_CPUS

struct lock {
    shared_t next_ticket, serving;
    uintptr_t irq_state; /* the holder's */
};

#define SPINS_PER_RELAX 256

/* More waiters than any machine has. */
#define LOCK_WAITERS_MAX ((size_t)1 << 16)

#if __STDC_HOSTED__ && defined(__unix__)
/* Threads are preempted whatever the port does, and a fair lock then waits for a sleeper. */
int sched_yield(void);
#define default_relax() ((void)sched_yield())
#else
#define default_relax() ((void)0)
#endif

/* An inline port for threads may put a lock that sleeps in front, so that no waiter ever spins. */
#ifndef KHEAP_PORT_LOCK
#define KHEAP_PORT_LOCK() ((void)0)
#define KHEAP_PORT_UNLOCK() ((void)0)
#endif

/* Acquire, here and below, pairs with the release of the holder before. */
OUTLINE void lock_await(struct lock *lock, size_t ticket, const kheap_config_t *config)
{
    for (size_t turn = 1; shared_load(&lock->serving, acquire) != ticket; turn++) {
        if (turn % SPINS_PER_RELAX)
            continue;
        if (config->relax)
            config->relax(config->context);
        else
            default_relax();
    }
}

INLINE void lock_take(struct lock *lock, const kheap_config_t *config)
{
    uintptr_t irq_state = irq_save();
    KHEAP_PORT_LOCK();
    size_t ticket = shared_add(&lock->next_ticket, 1, relaxed); /* only has to be unique */
    if (unlikely(shared_load(&lock->serving, acquire) != ticket))
        lock_await(lock, ticket, config);
    lock->irq_state = irq_state;
}

INLINE void lock_drop(struct lock *lock)
{
    uintptr_t irq_state = lock->irq_state;
    shared_store(&lock->serving, shared_load(&lock->serving, relaxed) + 1, release);
    KHEAP_PORT_UNLOCK();
    irq_restore(irq_state);
}

#define lock_turns(lock) shared_load(&(lock)->serving, relaxed)

/* False if it has been overwritten. Only `serving` standing still makes the two belong together. */
HELPER bool lock_is_plausible(struct lock *lock)
{
    size_t serving = shared_load(&lock->serving, acquire);
    return shared_load(&lock->next_ticket, acquire) - serving <= LOCK_WAITERS_MAX ||
           shared_load(&lock->serving, relaxed) != serving;
}

#else

struct lock {
    uintptr_t irq_state;
    size_t turns;
};

INLINE void lock_take(struct lock *lock, const kheap_config_t *config)
{
    (void)config;
    if (PORT_IS_THE_LOCK)
        lock->irq_state = section_enter();
}

INLINE void lock_drop(struct lock *lock)
{
    if (PORT_IS_THE_LOCK) {
        lock->turns++;
        section_leave(lock->irq_state);
    }
}

#define lock_turns(lock) ((lock)->turns)
#define lock_is_plausible(lock) true

#endif
#endif
