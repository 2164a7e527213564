/* Freed blocks that were a whole grant each, and how they serve again. For the back ends that are
 * built on the store. */
#include "vast_space.h"

TEST(a_freed_grant_is_a_reserve_for_handlers)
{
    open_heap(32 * KIB, APART, releasing);
    take(40000);
    kheap_free(heap, take(4 * MIB));
    size_t grows = pages.grows;
    for (size_t i = 0; i < 2000; i++)
        assert_non_null(kheap_alloc_with(heap, 1536, 16, KHEAP_NO_WAIT));
    assert_true(pages.grows == grows && !pages.releases);
}

TEST(a_freed_grant_of_just_the_size_comes_before_a_hole)
{
    if (!KHEAP_SMP || !backend_is("hybrid"))
        skip(); /* the others leave idle grants to the slow path */
    open_heap(64 * KIB, APART, releasing);
    take(70000);
    take_all(20, 12 * KIB);
    assert_true((char *)blocks[0] < pages.space + 64 * KIB);
    kheap_free(heap, blocks[19]);
    kheap_free(heap, blocks[0]);
    assert_ptr_equal(take(12 * KIB), blocks[19]);
}

static size_t locks_so_far(void)
{
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    return stats.locks;
}

/* Leaves many idle grants of a page each, and the first memory free. */
static void pass_a_peak_of_pages(void)
{
    if (!KHEAP_SMP || !backend_is("hybrid"))
        skip(); /* the tests count hybrid's locks */
    open_heap(256 * KIB, APART, releasing);
    take(300000);
    take_all(140, PAGE);
    free_all(140);
}

TEST(a_batch_of_pages_goes_straight_to_the_idle_grants)
{
    pass_a_peak_of_pages();
    size_t grows = pages.grows, locks = locks_so_far();
    take_all(140, PAGE);
    assert_int_equal(pages.grows, grows);
    assert_in_range(locks_so_far() - locks, 1, 140 + 20);
}

TEST(idle_grants_do_not_keep_a_page_out_of_the_cache)
{
    pass_a_peak_of_pages();
    size_t locks = locks_so_far();
    for (size_t turn = 0; turn < 10000; turn++)
        kheap_free(heap, take(PAGE));
    assert_in_range(locks_so_far() - locks, 0, 100);
}

/* As docs/growth.md says: each freed grant that other blocks come to use loses up to 200 bytes. */
TEST(usage_comes_back_but_for_the_grants_that_were_opened)
{
    open_heap(32 * KIB, APART, releasing);
    take(40000);
    take_all(1000, 8 * KIB);
    free_all(1000);
    kheap_usage_t before, after;
    kheap_flush_cpu(heap);
    kheap_usage(heap, &before);
    take_all(7000, 1000);
    free_all(7000);
    kheap_flush_cpu(heap);
    kheap_usage(heap, &after);
    size_t tables = backend_is("hybrid") ? after.total / 64 : 0;
    assert_true(after.total - after.free <=
                before.total - before.free + (size_t)1000 * 200 + tables);
}

SUITE(CASE(a_freed_grant_is_a_reserve_for_handlers),
      CASE(a_freed_grant_of_just_the_size_comes_before_a_hole),
      CASE(a_batch_of_pages_goes_straight_to_the_idle_grants),
      CASE(idle_grants_do_not_keep_a_page_out_of_the_cache),
      CASE(usage_comes_back_but_for_the_grants_that_were_opened))
