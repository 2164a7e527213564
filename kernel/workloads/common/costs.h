/* The instructions that calls have taken, as a histogram: exact below 1024, and above that to
 * within 3%. They mean something only under QEMU's -icount. */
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

/* Runs the statement, and adds its cost less that of reading the counter. */
#define COSTS_MEASURE(costs, ...)                                                                  \
    do {                                                                                           \
        uint64_t before = instructions_retired();                                                  \
        __VA_ARGS__;                                                                               \
        costs_add(costs, instructions_retired() - before - 1);                                     \
    } while (0)

/* The least cost that `percent` of the calls do not exceed. */
uint64_t costs_percentile(const struct costs *costs, unsigned percent);

/* In tenths. */
uint64_t costs_mean(const struct costs *costs);

/* Whether the machine's counter counts instructions, and not the host's time. */
bool costs_are_counted(void);

#endif
