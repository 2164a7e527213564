/* The pacer, which decides how much the collector works. Allocating is a debit, each kind of
 * collection work is a credit, and the collector runs while there is debt. kheap_gc.h gives the
 * rules. Amounts are in thousandths of a byte, so the arithmetic is exact. */
#ifndef KHEAP_PACER_H
#define KHEAP_PACER_H

#include "../base.h"
#include "../include/kheap_gc.h"

/* AMOUNT_MAX, about a thousand terabytes, keeps every sum far from overflow. */
#define AMOUNT_MAX (INT64_MAX / 8)
#define SLEEP_FACTOR_MAX (1000 * KHEAP_GC_ONE)

/* The bytes that have gone through each step in the current cycle. */
struct work {
    int64_t allocated, marked, traced, kept, dropped, freed;
};

struct pacer {
    kheap_gc_pacing_t pacing;
    struct work work;
    /* The collector sleeps until `wake_at` has been allocated. The `artificial` debt is what the
     * last cycle carried over, plus what kheap_gc_adjust_debt has added. */
    int64_t wake_at, artificial;
};

/* Returns bytes * factor, limited to AMOUNT_MAX on either side of 0. */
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

/* Returns why the collector could not keep up at this pacing, or NULL if it can. Each sum is all
 * the credit that one object can earn in a cycle: if it lives, if it dies, or if only weak
 * references to it are left. At 1 or more, the work on one object would pay off all the debt
 * of allocating one, and the collector would never catch up. */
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
