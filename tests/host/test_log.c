/* kheap_log.h, on one thread. */
#include <kheap_log.h>
#include <kheap_scopes.h>

#include "rig.h"

static kheap_totals_t totals_now(void)
{
    kheap_totals_t totals;
    kheap_totals(rig.heap, &totals);
    return totals;
}

TEST(the_bytes_ever_allocated_and_freed_are_counted)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    void *block = kheap_realloc(heap, kheap_alloc(heap, 100), 3000);
    assert_non_null(kheap_calloc(heap, 5, 4));
    assert_null(kheap_alloc(heap, 2 * MIB));
    kheap_free(heap, kheap_realloc(heap, block, 7));
    kheap_totals_t totals = totals_now();
    assert_true(totals.bytes == 20 && totals.blocks == 1 && totals.peak == 3020);
    assert_true(totals.allocated == 3127 && totals.freed == 3107);
}

TEST(they_go_on_past_4_gib)
{
    kheap_t *heap = rig_open(4 * MIB, FIXED);
    uint64_t rounds = KHEAP_GUARD ? 5 : 5000; /* the guard fills every byte */
    for (size_t i = 0; i < rounds; i++)
        kheap_free(heap, kheap_alloc(heap, MIB));
    assert_true(totals_now().allocated == rounds * MIB && totals_now().freed == rounds * MIB);
}

TEST(a_peak_starts_again_from_what_is_live)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    kheap_scope_t scope;
    kheap_scope_open(heap, "task", KHEAP_NO_SCOPE, 0, &scope);
    kheap_scope_enter(heap, scope);
    void *kept = kheap_alloc(heap, 100);
    kheap_free(heap, kheap_alloc(heap, 9000));
    kheap_reset_peak(heap);
    kheap_free(heap, kept);

    kheap_scope_info_t info;
    kheap_event_totals_t events;
    kheap_events_totals(heap, &events);
    assert_true(kheap_scope_read(heap, scope, &info));
    assert_true(info.peak == 100 && events.peak == 100 && totals_now().peak == 100);
    kheap_free(heap, kheap_alloc(heap, 101));
    assert_int_equal(totals_now().peak, 101);
}

SUITE(CASE(the_bytes_ever_allocated_and_freed_are_counted), CASE(they_go_on_past_4_gib),
      CASE(a_peak_starts_again_from_what_is_live))
