/* Seeded random numbers for the workloads: a 64-bit linear congruential generator, of which only
 * the high bits are used. */
#ifndef RANDOM_H
#define RANDOM_H

#include <stddef.h>
#include <stdint.h>

/* Returns a number from 0 to bound - 1. `bound` may be at most 2^32. */
static inline size_t random_below(uint64_t *state, size_t bound)
{
    *state = *state * 6364136223846793005u + 1442695040888963407u;
    return (size_t)((*state >> 32) * bound >> 32);
}

#endif
