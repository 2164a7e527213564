/* What becomes of bytes that the user gives up: KHEAP_WIPE clears them, and KHEAP_POISON makes them
 * an error to touch. Both come before anybody else can be given them, and without the lock. */
#ifndef KHEAP_SCRUB_H
#define KHEAP_SCRUB_H

#include "../poison.h"

#define SCRUBS (KHEAP_WIPE || KHEAP_POISON)

/* The bytes of a block from `from` up to `to`, if that is higher. */
INLINE void scrub_bytes(void *block, size_t from, size_t to)
{
    if (!SCRUBS || from >= to)
        return;
    char *start = (char *)block + from;
    if (KHEAP_WIPE) {
        __builtin_memset(start, 0, to - from);
        __asm__ volatile("" ::"r"(start) : "memory"); /* no dead store */
    }
    poison_memory(start, to - from);
}

#endif
