/* The state of the buddy system. ../buddies.h explains the idea. */
#ifndef KHEAP_BUDDIES_STATE_H
#define KHEAP_BUDDIES_STATE_H

#include "../backend.h"

/* The smallest block has 32 bytes, and the heap keeps a note, of one byte, for every 32. */
#define MIN_ORDER 5
#define BACKEND_NOTE_SHIFT MIN_ORDER

/* The start of a free block. */
struct buddy {
    struct buddy *next, **link; /* `link` is what points to this block */
#if KHEAP_HARDEN
    size_t seal; /* covers the block's address and both links */
#endif
};

struct buddies {
    size_t occupied;               /* bit n is set exactly when free[n] is not empty */
    size_t bytes;                  /* in free blocks */
    struct buddy *free[WORD_BITS]; /* a list for each order */
};

INLINE size_t order_size(size_t order)
{
    return (size_t)1 << order;
}

INLINE int8_t *buddy_note(const struct region *region, const void *block)
{
    return note_at(region->notes, block, MIN_ORDER);
}

#endif
