/* A histogram of the cost of calls, in instructions. It is exact below 1024, and within 3% above
 * that. The counts mean something only under QEMU's -icount. */
#ifndef COSTS_H
#define COSTS_H

#include "arch.h"

#define COST_EXACT 1024
#define COST_BUCKETS (COST_EXACT + 54 * 32)

struct costs {
    uint64_t calls, total, worst;
    uint32_t bucket[COST_BUCKETS];
};

void costs_add(struct costs *costs, uint64_t instructions);

/* Runs a statement and adds its cost to `costs`, less the instruction that reads the counter. */
#define COSTS_MEASURE(costs, ...)                                                                  \
    do {                                                                                           \
        uint64_t before = instructions_retired();                                                  \
        __VA_ARGS__;                                                                               \
        costs_add(costs, instructions_retired() - before - 1);                                     \
    } while (0)

/* Returns the smallest cost that `percent` per cent of the calls do not exceed. */
uint64_t costs_percentile(const struct costs *costs, unsigned percent);

/* Returns the mean cost, in tenths of an instruction. */
uint64_t costs_mean(const struct costs *costs);

/* Returns true if the machine's counter counts instructions, and false if it follows the host's
 * clock, as it does without -icount. */
bool costs_are_counted(void);

#endif
