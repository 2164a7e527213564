/* The steps that the observers take differently with many CPUs and with one: keeping a scope's
 * counts, and numbering and publishing an event. The rest of this folder is the same for both. */
#ifndef KHEAP_OBSERVE_CPUS_H
#define KHEAP_OBSERVE_CPUS_H

#include "ring.h"

#if KHEAP_EVENTS
/* The clock is called out of line, so that a heap without a clock makes no call at all. */
OUTLINE void events_stamp(struct events *events, kheap_event_t *event)
{
    event->time = events->clock(events->context);
}
#endif

#if MANY_CPUS

/* A tally is a scope's count of bytes or of blocks, and its value is count - owner_subtracted. Any
 * CPU may change `count`, atomically. The CPU that owns the scope subtracts more cheaply: it alone
 * writes `owner_subtracted`, so a plain store will do. */
struct scope_tally {
    shared_t count;
    shared_t owner_subtracted;
};

/* Reading the owner's number before and after the count ensures that the two belong to one moment.
 * Acquire pairs with the releases in scope_tally_subtract: whoever sees 0 blocks may reuse the
 * scope. */
INLINE size_t scope_tally_read(struct scope_tally *tally)
{
    size_t subtracted, count;
    do {
        subtracted = shared_load(&tally->owner_subtracted, acquire);
        count = shared_load(&tally->count, acquire);
    } while (subtracted != shared_load(&tally->owner_subtracted, relaxed));
    return count - subtracted;
}

INLINE void scope_tally_subtract(struct scope_tally *tally, size_t amount, bool by_owner)
{
    if (by_owner)
        shared_store(&tally->owner_subtracted,
                     shared_load(&tally->owner_subtracted, relaxed) + amount, release);
    else
        shared_add(&tally->count, -amount, release);
}

/* `self` is this CPU's number plus 1. Only this CPU stores that value in a scope's `owner`, or
 * replaces it, so a relaxed load is enough. */
INLINE bool scope_owner_is(shared_t *owner, size_t self)
{
    return shared_load(owner, relaxed) == self;
}

/* Another CPU may act between any two steps of a charge, so no step can be left out. */
ALWAYS_INLINE bool scopes_may_charge_at_once(void)
{
    return false;
}

#if KHEAP_EVENTS
/* All CPUs take their sequence numbers from one counter. Relaxed is enough, because whatever passed
 * a block between two harts has also ordered their turns at the counter. */
INLINE size_t events_next_sequence(struct events *events, struct event_ring *ring, size_t written)
{
    (void)ring, (void)written;
    return shared_add(&events->sequence, 1, relaxed);
}

/* Stamps the event with the time, and lets the drain see it. Release ensures that another hart
 * finds the slot complete. */
INLINE void events_publish(struct events *events, struct event_ring *ring, size_t written,
                           kheap_event_t *event)
{
    if (events->clock)
        events_stamp(events, event);
    shared_store(&ring->written, written + 1, release);
}
#endif

#else

/* With one CPU a tally is a plain number, and has no use for an owner. */
struct scope_tally {
    shared_t count;
};

INLINE size_t scope_tally_read(struct scope_tally *tally)
{
    return tally->count;
}

INLINE void scope_tally_subtract(struct scope_tally *tally, size_t amount, bool by_owner)
{
    (void)by_owner;
    tally->count -= amount;
}

INLINE bool scope_owner_is(shared_t *owner, size_t self)
{
    (void)owner, (void)self;
    return false;
}

/* The fast path runs no hook, so with one CPU nothing can come between the steps of a charge. */
ALWAYS_INLINE bool scopes_may_charge_at_once(void)
{
    return true;
}

#if KHEAP_EVENTS
/* The only ring has seen every event, so its own counts give the sequence number. */
INLINE size_t events_next_sequence(struct events *events, struct event_ring *ring, size_t written)
{
    (void)events;
    return written + ring->dropped;
}

/* No other hart is draining, so the time can be stamped last, which makes that a tail call. */
INLINE void events_publish(struct events *events, struct event_ring *ring, size_t written,
                           kheap_event_t *event)
{
    ring->written = written + 1;
    if (unlikely(events->clock))
        events_stamp(events, event);
}
#endif

#endif

/* Release ensures that whoever sees this addition also sees the owner's earlier subtractions. */
INLINE void scope_tally_add(struct scope_tally *tally, size_t amount)
{
    shared_add(&tally->count, amount, release);
}

#endif
