/* Each cost below COST_EXACT has a bucket of its own. A larger cost is rounded to its six leading
 * bits, like a floating-point number, so that each power of two is divided into STEPS buckets. */
#include "costs.h"

#define STEPS ((uint64_t)32)

static size_t bucket_of(uint64_t cost)
{
    if (cost < COST_EXACT)
        return cost;
    size_t shift = 0;
    while (cost >> shift >= 2 * STEPS)
        shift++;
    /* The smallest cost that comes here, 1024, has a shift of 5. */
    return COST_EXACT + (shift - 5) * STEPS + (cost >> shift) - STEPS;
}

static uint64_t highest_in(size_t bucket)
{
    if (bucket < COST_EXACT)
        return bucket;
    bucket -= COST_EXACT;
    return ((bucket % STEPS + STEPS + 1) << (bucket / STEPS + 5)) - 1;
}

void costs_add(struct costs *costs, uint64_t instructions)
{
    costs->calls++;
    costs->total += instructions;
    if (instructions > costs->worst)
        costs->worst = instructions;
    costs->bucket[bucket_of(instructions)]++;
}

uint64_t costs_percentile(const struct costs *costs, unsigned percent)
{
    uint64_t wanted = (costs->calls * percent + 99) / 100, seen = 0;
    size_t bucket = 0;
    while ((seen += costs->bucket[bucket]) < wanted)
        bucket++;
    return highest_in(bucket) < costs->worst ? highest_in(bucket) : costs->worst;
}

uint64_t costs_mean(const struct costs *costs)
{
    return costs->calls ? (costs->total * 10 + costs->calls / 2) / costs->calls : 0;
}

bool costs_are_counted(void)
{
    /* If instructions are counted, two reads with a nop between them differ by exactly 2. Another
     * hart may run between the reads, but not on every try. */
    for (int tries = 0; tries < 4; tries++) {
        uint64_t first, second;
        __asm__ volatile("rdinstret %0\n nop\n rdinstret %1" : "=&r"(first), "=r"(second));
        if (second - first == 2)
            return true;
    }
    return false;
}
