/* The heap's lock: a ticket spinlock, so harts are served in turn, held with interrupts off, so a
 * handler never waits for the code that it interrupted. Without KHEAP_SMP it is nothing. */
#ifndef KHEAP_LOCK_H
#define KHEAP_LOCK_H

#include "shared.h"

struct lock {
    shared_t next_ticket, serving;
    uintptr_t irq_state; /* the holder's */
};

#if KHEAP_SMP

#define SPINS_PER_RELAX 256

#if __STDC_HOSTED__ && defined(__unix__)
/* Threads are preempted whatever the port does, and a fair lock then waits for a sleeper. */
int sched_yield(void);
#define default_relax() ((void)sched_yield())
#else
#define default_relax() ((void)0)
#endif

/* One turn of a waiting loop. */
INLINE void spin(const kheap_config_t *config, size_t turn)
{
    if (turn % SPINS_PER_RELAX)
        return;
    if (config->relax)
        config->relax(config->context);
    else
        default_relax();
}

/* Acquire, here and below, pairs with the release of the holder before. */
OUTLINE void lock_await(struct lock *lock, size_t ticket, const kheap_config_t *config)
{
    for (size_t turn = 1; shared_load(&lock->serving, acquire) != ticket; turn++)
        spin(config, turn);
}

INLINE void lock_take(struct lock *lock, const kheap_config_t *config)
{
    uintptr_t irq_state = irq_save();
    size_t ticket = shared_add(&lock->next_ticket, 1, relaxed); /* only has to be unique */
    if (unlikely(shared_load(&lock->serving, acquire) != ticket))
        lock_await(lock, ticket, config);
    lock->irq_state = irq_state;
}

INLINE void lock_drop(struct lock *lock)
{
    uintptr_t irq_state = lock->irq_state;
    shared_add(&lock->serving, 1, release); /* hands all that was written to the next holder */
    irq_restore(irq_state);
}

#else
#define lock_take(lock, config) ((void)(lock))
#define lock_drop(lock) ((void)(lock))
#endif

#endif
