/* Claims: sole use of a CPU's cache, with interrupts left on and without ever having to wait.
 *
 * Bit 0 of a cache's gate is set while it is claimed, usually by its own CPU. Whoever finds it set
 * goes another way: an allocation to the store, a free onto a list of deferred slots whose head is
 * the rest of the gate. The claimant finds that list as it lets go. So a handler may interrupt a
 * claimant, a claimant may migrate, and any hart may work on any cache.
 *
 * A claimant may take the heap's lock; the lock's holder takes no claim. */
#ifndef KHEAP_CLAIMS_H
#define KHEAP_CLAIMS_H

#include "state.h"

#if KHEAP_SMP

#define CLAIMED ((size_t)1)

/* A claimant may be the very code that the waiter interrupted, so no wait is endless. */
#define CLAIM_PATIENCE ((size_t)256 * SPINS_PER_RELAX)

/* Frees the deferred slots, for their cache's claimant. */
static void free_deferred(kheap_t *heap, struct slot *slots);

INLINE struct cpu_cache *owner_of(kheap_t *heap, const struct span *span)
{
    (void)heap;
    return CONTAINER_OF(span->owner, struct cpu_cache, cache);
}

/* Acquire pairs with the last claimant's release. */
INLINE bool claim(struct cpu_cache *cpu)
{
    return likely(!(atomic_fetch_or_explicit(&cpu->gate, CLAIMED, memory_order_acquire) & CLAIMED));
}

/* Claims the cache and frees what is deferred. Acquire pairs with each release in defer, for the
 * links in the slots. */
OUTLINE bool claim_and_clear(kheap_t *heap, struct cpu_cache *cpu)
{
    size_t gate = shared_load(&cpu->gate, relaxed);
    while (!(gate & CLAIMED))
        if (shared_swap_if(&cpu->gate, &gate, CLAIMED, acquire)) {
            free_deferred(heap, (struct slot *)gate);
            return true;
        }
    return false;
}

OUTLINE bool claim_patiently(kheap_t *heap, struct cpu_cache *cpu)
{
    for (size_t turn = 1; turn <= CLAIM_PATIENCE; turn++) {
        if (claim_and_clear(heap, cpu))
            return true;
        spin(&heap->config, turn);
    }
    return false;
}

/* Returns whether slots are waiting. Release hands the cache to the next claimant. */
INLINE bool open_gate(struct cpu_cache *cpu)
{
    return unlikely(atomic_fetch_xor_explicit(&cpu->gate, CLAIMED, memory_order_release) !=
                    CLAIMED);
}

/* If the claim fails, its new holder has taken the list or will find it. */
OUTLINE void clear_deferred(kheap_t *heap, struct cpu_cache *cpu)
{
    while (claim_and_clear(heap, cpu) && open_gate(cpu))
        continue;
}

INLINE void unclaim(kheap_t *heap, struct cpu_cache *cpu)
{
    if (open_gate(cpu))
        clear_deferred(heap, cpu);
}

/* Release publishes the link, and the caller's last use of the block. */
OUTLINE void defer(kheap_t *heap, struct cpu_cache *cpu, struct slot *slot)
{
    size_t gate = shared_load(&cpu->gate, relaxed);
    do
        slot->next = (struct slot *)(gate & ~CLAIMED);
    while (!shared_swap_if(&cpu->gate, &gate, (uintptr_t)slot | (gate & CLAIMED), release));
    if (!(gate & CLAIMED))
        clear_deferred(heap, cpu);
}

#else

#define owner_of(heap, span) ((void)(span), &(heap)->cpu[0])
#define claim(cpu) true
#define claim_patiently(heap, cpu) true
#define unclaim(heap, cpu) ((void)(cpu))
#define defer(heap, cpu, slot) ((void)0)

#endif
#endif
