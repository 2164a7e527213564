/* The collector's accounts: allocation is a debit, and work is a credit. Amounts are in thousandths
 * of a byte, so the arithmetic is exact. */
#ifndef KHEAP_PACER_H
#define KHEAP_PACER_H

#include "../base.h"
#include "../include/kheap_gc.h"

/* Keeps every sum far from overflow: about a thousand terabytes. */
#define AMOUNT_MAX (INT64_MAX / 8)
#define SLEEP_FACTOR_MAX (1000 * KHEAP_GC_ONE)

/* Bytes, in this cycle. */
struct work {
    int64_t allocated, marked, traced, kept, dropped, freed;
};

struct pacer {
    kheap_gc_pacing_t pacing;
    struct work work;
    int64_t wake_at, artificial;
};

static int64_t amount_of(int64_t bytes, uint32_t factor)
{
    int64_t amount;
    if (__builtin_mul_overflow(bytes, (int64_t)factor, &amount) || amount > AMOUNT_MAX ||
        amount < -AMOUNT_MAX)
        return bytes < 0 ? -AMOUNT_MAX : AMOUNT_MAX;
    return amount;
}

static int64_t pacer_debt(const struct pacer *pacer)
{
    const struct work *work = &pacer->work;
    const kheap_gc_pacing_t *pacing = &pacer->pacing;
    int64_t debits = work->allocated * KHEAP_GC_ONE - pacer->wake_at + pacer->artificial;
    int64_t credits = work->marked * pacing->mark_factor + work->traced * pacing->trace_factor +
                      work->kept * pacing->keep_factor + work->dropped * pacing->drop_factor +
                      work->freed * pacing->free_factor;
    return debits > credits ? debits - credits : 0;
}

static void pacer_adjust(struct pacer *pacer, int64_t bytes)
{
    pacer->artificial = amount_of(pacer->artificial + amount_of(bytes, KHEAP_GC_ONE), 1);
}

static void pacer_start_cycle(struct pacer *pacer, int64_t carried_debt)
{
    int64_t scaled = amount_of(pacer->work.kept, pacer->pacing.sleep_factor);
    int64_t least =
        amount_of((int64_t)min_size(pacer->pacing.min_sleep, PTRDIFF_MAX), KHEAP_GC_ONE);
    pacer->wake_at = scaled > least ? scaled : least;
    pacer->artificial = carried_debt;
    pacer->work = (struct work){0};
}

/* Each sum is all that one object can earn in a cycle: if it lives, if it dies, or if only weak
 * references are left. At 1 or more, allocating an object would pay for all the work on it. */
static const char *pacing_fault(const kheap_gc_pacing_t *pacing)
{
    uint64_t mark = pacing->mark_factor, keep = pacing->keep_factor, drop = pacing->drop_factor;
    if (mark + pacing->trace_factor + keep >= KHEAP_GC_ONE)
        return "mark + trace + keep must be below 1";
    if (drop + pacing->free_factor >= KHEAP_GC_ONE)
        return "drop + free must be below 1";
    if (mark + drop + keep >= KHEAP_GC_ONE)
        return "mark + drop + keep must be below 1";
    return pacing->sleep_factor > SLEEP_FACTOR_MAX ? "sleep must be at most 1000" : NULL;
}

#endif
