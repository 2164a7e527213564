/* Room over a long run, and what a refusal means. For the back ends that are built on the store. */
#include "rig.h"

#define BLOCKS_MAX 90000

static struct held {
    void *start;
    size_t size;
} held[BLOCKS_MAX];

TEST(a_heap_that_stays_70_percent_full_serves_long_blocks)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    size_t live = 0, count = 0, asked = 0, refused = 0;
    for (uint64_t random = 1; asked < 3000;) {
        while (live > rig.size / 10 * 7) {
            struct held *victim = &held[random_below(&random, count)];
            kheap_free(heap, victim->start);
            live -= victim->size;
            *victim = held[--count];
        }
        size_t size = random_below(&random, 25) ? 16 + random_below(&random, 500) : 4096;
        held[count] = (struct held){kheap_alloc(heap, size), size};
        asked += size == 4096;
        refused += !held[count].start;
        live += held[count].start ? held[count++].size : 0;
    }
    assert_true(refused <= asked / 1000);
}

/* Of 10,000 requests, after one in `period` of the longer blocks has been freed too. */
static size_t served_among_survivors(size_t period)
{
    kheap_t *heap = rig_open(4 * MIB, FIXED);
    size_t count = 0, served = 0;
    while ((held[count].start = kheap_alloc(heap, count < 4096 ? 512 : 48)))
        count++;
    for (size_t i = 0; i < count; i++)
        if (i < 4096 ? i % period == period - 1 : i % 200 != 0)
            kheap_free(heap, held[i].start);
    for (size_t i = 0; i < 10000; i++)
        served += kheap_alloc(heap, 2000) != NULL;
    assert_true(kheap_check(heap));
    return served;
}

TEST(each_refused_call_goes_on_where_the_last_stopped)
{
    size_t served = served_among_survivors(SIZE_MAX);
    assert_true(served >= 650);
    assert_true(served_among_survivors(20) >= served);
}

/* Fills a heap with blocks of 80 bytes, and frees some: one in 10 of the first `dense`, and of the
 * rest all but one in 90. Returns how many requests for 200 bytes are served before one is refused.
 */
static size_t served_among_sparse_spans(size_t dense)
{
    kheap_t *heap = rig_open(2 * MIB, FIXED);
    size_t count = 0, served = 0;
    while ((held[count].start = kheap_alloc(heap, 80)))
        count++;
    for (size_t i = 0; i < count; i++)
        if (i < dense ? i % 10 == 0 : i % 90 != 0)
            kheap_free(heap, held[i].start);
    while (kheap_alloc(heap, 200))
        served++;
    assert_true(kheap_check(heap));
    return served;
}

TEST(thinning_goes_straight_to_a_sparse_span)
{
    assert_in_range(served_among_sparse_spans(0), 7250, SIZE_MAX);
    assert_in_range(served_among_sparse_spans(20000), 800, SIZE_MAX);
}

TEST(a_short_block_takes_a_longer_slot_before_it_fails)
{
    kheap_t *heap = rig_open(2 * MIB, FIXED);
    for (size_t i = 0; i < 100; i++)
        held[i].start = alloc_filled(512, 1);
    rig_exhaust();
    kheap_free(heap, held[50].start);
    assert_non_null(kheap_alloc(heap, 20));
}

TEST(usage_comes_back)
{
    const size_t shapes[][2] = {{1, 9}, {20, 60}, {3, 300}}; /* sizes, and blocks of each */
    for (size_t size = 64 * KIB; size <= 4 * MIB; size *= 8)
        for (size_t shape = 0; shape < COUNT(shapes); shape++) {
            kheap_t *heap = rig_open(size, FIXED);
            alloc_filled(3000, 1);
            size_t before = rig_free_bytes();
            for (size_t turn = 0; turn < 3 * shapes[shape][0]; turn++) {
                for (size_t i = 0; i < shapes[shape][1]; i++)
                    held[i].start = alloc_filled(100 + turn % shapes[shape][0] * 16, 2);
                for (size_t i = 0; i < shapes[shape][1]; i++)
                    kheap_free(heap, held[i].start);
            }
            if (KHEAP_SMP)
                rig_flush();
            assert_int_equal(rig_free_bytes(), before);
        }
}

/* The first memory is full, or too small to have had tables. */
TEST(no_table_keeps_a_grant)
{
    for (size_t first = 16 * KIB; first <= 256 * KIB; first *= 16)
        for (enum growth growth = SCATTERED; growth <= BUDDY; growth++) {
            kheap_t *heap = rig_open(first, growth);
            rig.least_grant = 8 * MIB;
            for (size_t i = 0; i < 20000; i++)
                held[i].start = alloc_filled(64, 1);
            assert_int_equal(rig.grant_count, 1);
            for (size_t i = 0; i < 20000; i++)
                if ((uintptr_t)held[i].start - (uintptr_t)rig.memory > rig.size - 2 * KIB)
                    kheap_free(heap, held[i].start);
            rig_flush();
            assert_int_equal(kheap_trim(heap), 8 * MIB);
            assert_true(kheap_check(heap));
        }
}

TEST(the_tables_move_out_of_a_grant_that_only_they_use)
{
    for (size_t first = 16 * KIB; first <= 256 * KIB; first *= 16) {
        kheap_t *heap = rig_open(first, BUDDY);
        for (size_t i = 0; i < 40000; i++)
            held[i].start = alloc_filled(64, 1);
        for (size_t i = 0; i < 40000; i++)
            if (i % 10000 != 9000)
                kheap_free(heap, held[i].start);
        rig_flush();
        kheap_trim(heap);
        for (const struct grant *grant = rig.grant; grant < rig.grant + rig.grant_count; grant++) {
            bool is_used = false; /* by a block, or by its span */
            for (size_t i = 9000; i < 40000; i += 10000)
                is_used |= (size_t)((char *)held[i].start + 8 * KIB - grant->start) <
                           grant->size + 16 * KIB;
            assert_true(is_used);
        }
        assert_true(kheap_check(heap));
        for (size_t i = 9000; i < 40000; i += 10000)
            kheap_free(heap, held[i].start);
        rig_flush();
        kheap_trim(heap);
        assert_int_equal(rig.granted, 0);
    }
}

TEST(the_tables_move_into_free_memory_that_reaches_their_own_grant)
{
    for (size_t count = 3000; count <= 6000; count += 500) {
        kheap_t *heap = rig_open(64 * KIB, ADJOINING);
        rig.least_grant = 64 * KIB;
        for (size_t i = 0; i < count; i++)
            held[i].start = alloc_filled(64, 1);
        char *end = rig.grant[0].start + 16 * KIB;
        for (size_t i = 0; i < count; i++)
            if ((char *)held[i].start >= end)
                kheap_free(heap, held[i].start);
        rig_flush();
        kheap_trim(heap);
        assert_true(rig.granted == 64 * KIB && kheap_check(heap));
    }
}

/* As docs/growth.md says: 200 bytes, and 1/32768 of the grants that stay below. */
TEST(a_free_grant_needs_little_room_below_it)
{
    for (size_t below = MIB; below <= 32 * MIB; below *= 32) {
        kheap_t *heap = rig_open(32 * KIB, ADJOINING);
        char *lower = kheap_alloc(heap, below);
        size_t stays = rig.granted, room = 200 + stays / 32768;
        char *seam = rig.memory + rig.size + stays;
        kheap_free(heap, kheap_alloc(heap, 30 * MIB));
        rig_flush();
        assert_ptr_equal(kheap_realloc(heap, lower, (size_t)(seam - lower) - room), lower);
        kheap_trim(heap);
        assert_int_equal(rig.granted, stays);
    }
}

SUITE(CASE(a_heap_that_stays_70_percent_full_serves_long_blocks),
      CASE(each_refused_call_goes_on_where_the_last_stopped),
      CASE(thinning_goes_straight_to_a_sparse_span),
      CASE(a_short_block_takes_a_longer_slot_before_it_fails), CASE(usage_comes_back),
      CASE(no_table_keeps_a_grant), CASE(the_tables_move_out_of_a_grant_that_only_they_use),
      CASE(the_tables_move_into_free_memory_that_reaches_their_own_grant),
      CASE(a_free_grant_needs_little_room_below_it))
