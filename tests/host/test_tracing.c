/* kheap_sites.h and kheap_events.h, on one thread. */
#include <kheap_events.h>
#include <kheap_scopes.h>
#include <kheap_sites.h>

#include "rig.h"

#define FOUR_TIMES(statement) statement statement statement statement

TEST(the_site_that_grew_most_comes_first)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    kheap_site_count_t snapshot[2][8];
    size_t count[2];
    void *steady = NULL;
    for (volatile size_t pass = 0; pass < 2; pass++) {
        assert_non_null(kheap_alloc(heap, 10));
        kheap_free(heap, steady);
        steady = kheap_alloc(heap, 9000);
        assert_non_null(kheap_calloc(heap, 3, 100));
        count[pass] = kheap_sites_snapshot(heap, snapshot[pass], 8);
    }
    assert_int_equal(kheap_sites_snapshot(heap, NULL, 0), 3);
    assert_int_equal(kheap_sites_growth(snapshot[0], count[0], snapshot[1], count[1]), 2);
    assert_true(snapshot[1][0].bytes == 300 && snapshot[1][0].blocks == 1);
    assert_int_equal(snapshot[1][1].bytes, 10);

    kheap_site_t site;
    assert_true(kheap_site_read(heap, snapshot[1][0].site, &site));
    assert_true(site.live.bytes == 600 && site.depth >= 1 && site.frame[0]);
    assert_false(kheap_site_read(heap, 1u << 20, &site));
}

TEST(a_full_table_counts_the_rest_as_other)
{
    kheap_t *heap = rig_open_with(MIB, FIXED, (kheap_config_t){.site_capacity = 4});
    FOUR_TIMES(FOUR_TIMES(assert_non_null(kheap_alloc(heap, 10));))
    size_t sites = 0, cursor = 0;
    for (kheap_site_t site; kheap_site_next(heap, &cursor, &site); sites++) {
        assert_int_equal(site.live.blocks, site.live.site == KHEAP_OTHER_SITE ? 13 : 1);
        kheap_free(heap, kheap_alloc(heap, 1));
    }
    assert_int_equal(sites, 4);
}

static uint64_t tick(void *context)
{
    static uint64_t now;
    (void)context;
    return ++now;
}

TEST(a_block_s_life_is_told_in_order)
{
    kheap_t *heap = rig_open_with(MIB, FIXED, (kheap_config_t){.clock = tick});
    kheap_scope_t scope;
    kheap_scope_open(heap, "owner", 0, 0, &scope);
    void *first = kheap_alloc(heap, 10), *moved = kheap_realloc(heap, first, 5000);
    kheap_scope_adopt(heap, scope, moved);
    kheap_free(heap, moved);
    kheap_free(heap, moved);
    expect_fault(KHEAP_FAULT_DOUBLE_FREE, moved);

    const uint8_t kinds[] = {KHEAP_EVENT_ALLOC, KHEAP_EVENT_REALLOC, KHEAP_EVENT_HAND_OVER,
                             KHEAP_EVENT_FREE, KHEAP_EVENT_SUSPICIOUS};
    kheap_event_t events[8];
    assert_int_equal(kheap_events_drain(heap, KHEAP_MAX_CPUS, events, 8), 0);
    assert_int_equal(kheap_events_drain(heap, 0, events, 8), COUNT(kinds));
    for (size_t i = 0; i < COUNT(kinds); i++) {
        assert_true(events[i].kind == kinds[i] && events[i].sequence == i && events[i].cpu == 0);
        assert_true(events[i].time == events[0].time + i);
        assert_ptr_equal(events[i].address, i ? moved : first);
        assert_true(events[i].scope == (i == 2 || i == 3 ? scope : KHEAP_NO_SCOPE));
    }
    assert_true(events[1].previous == first && events[3].size == 5000);
    assert_true(events[3].site == events[1].site && events[1].site != events[0].site);
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    assert_true(totals.frees == 1 && totals.suspicious == 1 && totals.peak == 5000 &&
                !totals.bytes);
}

TEST(a_full_ring_drops_and_counts)
{
    kheap_t *heap = rig_open_with(MIB, FIXED, (kheap_config_t){.event_capacity = 7});
    for (int i = 0; i < 20; i++)
        alloc_filled(10, 0);
    kheap_event_t events[20];
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    assert_true(totals.allocs == 20 && totals.bytes == 200 && totals.dropped == 12);
    assert_int_equal(kheap_events_drain(heap, 0, events, 20), 8);
}

TEST(a_sampled_block_s_free_is_recorded)
{
    kheap_t *heap = rig_open(4 * MIB, FIXED);
    static void *blocks[1000];
    kheap_events_sample(heap, 10);
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = alloc_filled(i + 1, 0);
    kheap_events_sample(heap, 0);
    alloc_filled(1, 0);
    for (size_t i = 0; i < COUNT(blocks); i++)
        kheap_free(heap, blocks[i]);

    static kheap_event_t events[256];
    size_t count = kheap_events_drain(heap, 0, events, COUNT(events)), odd = 0;
    assert_in_range(count, 190, 210);
    for (size_t i = 0; i < count / 2; i++) {
        assert_true(events[i].kind == KHEAP_EVENT_ALLOC &&
                    events[count / 2 + i].kind == KHEAP_EVENT_FREE);
        assert_ptr_equal(events[i].address, events[count / 2 + i].address);
        odd += events[i].size % 2;
    }
    assert_in_range(odd, 35, 65);
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    assert_true(totals.allocs == 1001 && totals.bytes == 1 && totals.peak == 500501);
}

TEST(a_snapshot_lists_the_live_blocks)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    for (size_t i = 0; i < 60; i++) {
        void *block = alloc_filled(i % 4 ? 24 : 3000, 0);
        if (i % 3 == 0)
            kheap_free(heap, block);
    }
    kheap_live_block_t live[40];
    assert_int_equal(kheap_events_snapshot(heap, live, 1), 40);
    assert_int_equal(kheap_events_snapshot(heap, live, 40), 40);
    for (size_t i = 0; i < 40; i++) {
        assert_int_equal(live[i].size, kheap_usable_size(heap, live[i].address));
        assert_true(!i || live[i].address > live[i - 1].address);
    }
}

SUITE(CASE(the_site_that_grew_most_comes_first), CASE(a_full_table_counts_the_rest_as_other),
      CASE(a_block_s_life_is_told_in_order), CASE(a_full_ring_drops_and_counts),
      CASE(a_sampled_block_s_free_is_recorded), CASE(a_snapshot_lists_the_live_blocks))
