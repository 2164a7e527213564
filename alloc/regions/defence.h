/* KHEAP_HARDEN: the key that seals are made with, and where a broken one is noted.
 *
 * The links and lengths of blocks have seals, and the heads of spans and slabs a canary. Each is
 * tested before what it guards is followed. Whoever finds a broken one notes the block here, puts
 * that out of use, and goes on. The front makes a fault of the note as soon as it has dropped the
 * lock. */
#ifndef KHEAP_DEFENCE_H
#define KHEAP_DEFENCE_H

#include "../sync/shared.h"

struct defence {
    uint64_t key;    /* odd */
    shared_t damage; /* an address, or 0. Relaxed: the note is all that there is to see */
    void *reported;  /* the latest note that became a fault; under the lock */
};

/* Every bit of the key depends on every bit of the secret, and no two heaps have the same. */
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

INLINE void defence_note(struct defence *defence, const void *block)
{
    if (KHEAP_HARDEN)
        shared_store(&defence->damage, (uintptr_t)block, relaxed);
}

INLINE bool defence_has_note(struct defence *defence)
{
    return KHEAP_HARDEN && unlikely(shared_load(&defence->damage, relaxed));
}

/* A seal is the top bits of such products, joined by exclusive or. Those depend on all of a word,
 * so whoever changes one without the key has to guess. */
INLINE size_t keyed(uint64_t key, uintptr_t word)
{
    return word * (size_t)key;
}

INLINE size_t seal_of_bits(size_t products, unsigned bits)
{
    return products >> (WORD_BITS - bits);
}

#endif
