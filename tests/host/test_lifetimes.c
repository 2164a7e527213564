/* hybrid learns lifetimes: stress rounds of many shapes come within 1% of the limit. */
#include "rig.h"

#define ITEMS 15

/* Returns the rounds completed, and the bytes that the last of them needed at its peak. */
static size_t run_rounds(size_t keep, size_t *round_bytes, size_t *peak)
{
    size_t kept = 0;
    for (size_t round = 0;; round++) {
        void *items[ITEMS];
        size_t freed = 0, before = kept;
        for (size_t k = 0; k < ITEMS; k++) {
            size_t size = ((size_t)32 << k) + round;
            if (!(items[k] = kheap_alloc(rig.heap, size)))
                return round;
            *(keep >> k & 1 ? &kept : &freed) += size;
        }
        for (size_t k = ITEMS; k--;)
            if (!(keep >> k & 1))
                kheap_free(rig.heap, items[k]);
        *round_bytes = kept - before;
        *peak = kept + freed;
    }
}

TEST(every_shape_comes_close_to_the_limit)
{
    for (size_t keep = 0x1000; keep < 0x8000; keep += 0x38f) {
        size_t round_bytes = 1, peak = 0;
        rig_open(128 * MIB, FIXED);
        size_t rounds = run_rounds(keep, &round_bytes, &peak);
        size_t limit = rounds + (rig.size - peak) / round_bytes;
        assert_true(100 * rounds >= 99 * limit);
    }
}

SUITE(CASE(every_shape_comes_close_to_the_limit))
