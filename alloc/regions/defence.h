/* What KHEAP_HARDEN keeps for each heap: the secret key, and a record of the latest damage.
 *
 * In a hardened heap the links and lengths of blocks carry *seals*, which are checksums made with
 * the key, and the headers of spans and slabs carry a canary. Each is tested before what it guards
 * is followed. Code that finds a broken one is in the middle of a call and cannot run the user's
 * fault hook, so it *notes* the damaged block here, puts the block out of use, and goes on. The
 * heap turns the note into a fault as soon as it has dropped the lock.
 *
 * Without KHEAP_HARDEN the defence_ functions do nothing, and may be given NULL. */
#ifndef KHEAP_DEFENCE_H
#define KHEAP_DEFENCE_H

#include "../sync/shared.h"

struct defence {
    uint64_t key;    /* odd, so that multiplying by it loses no bits */
    shared_t damage; /* the noted block, or 0; relaxed, as it publishes nothing but itself */
    void *reported;  /* the latest noted block that became a fault; guarded by the lock */
};

/* Derives the key. Every bit of it depends on every bit of the secret, and the defence's address
 * goes in too, so that heaps with the same secret have different keys. */
HELPER void defence_init(struct defence *defence, uint64_t secret)
{
    if (!KHEAP_HARDEN)
        return;
    uint64_t key = secret ^ (uintptr_t)defence;
    for (int round = 0; round < 3; round++)
        key = (key ^ key >> 32) * 0x9e3779b97f4a7c15u;
    defence->key = (key ^ key >> 32) | 1;
}

INLINE uint64_t defence_key(const struct defence *defence)
{
    return KHEAP_HARDEN ? defence->key : 0;
}

/* The latest block whose damage was reported, or NULL. The caller holds the lock. */
INLINE void *defence_reported(const struct defence *defence)
{
    return KHEAP_HARDEN ? defence->reported : NULL;
}

/* Notes that `block` is damaged. A later note replaces one that has not been reported yet. */
INLINE void defence_note(struct defence *defence, const void *block)
{
    if (KHEAP_HARDEN)
        shared_store(&defence->damage, (uintptr_t)block, relaxed);
}

/* Whether damage has been noted, and has yet to become a fault. */
INLINE bool defence_has_note(struct defence *defence)
{
    return KHEAP_HARDEN && unlikely(shared_load(&defence->damage, relaxed));
}

/* Multiplies a word by the key. A seal is the top bits of several such products, joined by
 * exclusive or. The top bits of a product depend on the whole word, so whoever changes a word
 * without knowing the key has to guess the new seal. */
INLINE size_t keyed(uint64_t key, uintptr_t word)
{
    return word * (size_t)key;
}

INLINE size_t seal_of_bits(size_t products, unsigned bits)
{
    return products >> (WORD_BITS - bits);
}

#endif
