/* Scrubbing the bytes that the user gives up. KHEAP_WIPE clears them, and KHEAP_POISON tells a
 * sanitizer that touching them is an error. Scrubbing is done without the lock, and before anybody
 * else can be given the bytes. */
#ifndef KHEAP_SCRUB_H
#define KHEAP_SCRUB_H

#include "../poison.h"

#define SCRUBS (KHEAP_WIPE || KHEAP_POISON)

/* Scrubs a block from offset `from` up to offset `to`. An empty or reversed range is ignored. */
INLINE void scrub_bytes(void *block, size_t from, size_t to)
{
    if (!SCRUBS || from >= to)
        return;
    char *start = (char *)block + from;
    if (KHEAP_WIPE) {
        __builtin_memset(start, 0, to - from);
        /* The barrier keeps the compiler from dropping the memset as a dead store. */
        __asm__ volatile("" ::"r"(start) : "memory");
    }
    poison_memory(start, to - from);
}

#endif
