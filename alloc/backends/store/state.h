/* The store's state. store.h explains the idea. */
#ifndef KHEAP_STORE_STATE_H
#define KHEAP_STORE_STATE_H

#include "tags.h"

#define BIN_COUNT ((size_t)120) /* 31 bits of length: the last bin is 7 + 28 * 4 */
#define BIN_WORDS ((BIN_COUNT + WORD_BITS - 1) / WORD_BITS)

/* How far the search for memory that can go back has come: see sweep.h. */
struct sweep {
    struct block *passed; /* the block of `bin` that it passed last; NULL at the bin's front */
    size_t spare;         /* the spare bytes that it has noted, summed over all blocks */
    uint8_t bin;          /* the bin that it is in; 0 between sweeps */
    bool lost_its_place;  /* `passed` has left the bin, so all of it must be swept again */
};

struct bins {
    struct block *first[BIN_COUNT];
    size_t occupied[BIN_WORDS]; /* a bin's bit is set exactly when its list is not empty */
    struct sweep sweep;
#if KHEAP_HARDEN
    uint64_t key; /* a copy of the defence's */
    struct defence *defence;
#endif
};

struct store {
    struct bins bins;
    struct block *current; /* the one free block that is in no bin, or NULL */
    size_t free_bytes;     /* in the payloads of free blocks: nobody can be given their tags */
#if KHEAP_HARDEN
    size_t current_units; /* a copy of its length; cheaper than seals on a block that changes */
#endif
};

/* Call this when a bin gains its first block or loses its last. */
INLINE void bins_flip(struct bins *bins, size_t bin)
{
    bins->occupied[bin / WORD_BITS] ^= (size_t)1 << bin % WORD_BITS;
}

#endif
