/* Tells where the memory went, after the heap has refused a request. */
#ifndef ACCOUNT_H
#define ACCOUNT_H

#include <kheap.h>

/* The workload's own count of what it holds: its live blocks, the bytes in kept items, and the
 * bytes in all its other blocks. */
struct holdings {
    size_t blocks, kept_bytes, other_bytes;
};

/* Prints where the memory went, in figures that add up to memory_total, and then why the latest
 * request failed. */
void account_for_memory(kheap_t *heap, struct holdings holdings);

#endif
