/* Giving memory back by kheap_trim, on the back ends that are built on the store. */
#include "vast_space.h"

static void leave_each_thousandth(void)
{
    take_all(COUNT(blocks), 192);
    for (size_t i = 0; i < COUNT(blocks); i++)
        if (i % 1000)
            kheap_free(heap, blocks[i]);
        else
            memset(blocks[i], 7, 192);
}

TEST(survivors_keep_little)
{
    for (enum spacing spacing = APART; spacing <= IN_A_ROW; spacing++)
        for (int by_pages = 0; by_pages < 2; by_pages++) {
            open_heap(32 * KIB, spacing,
                      (kheap_config_t){.release = release, .release_pages = by_pages});
            leave_each_thousandth();
            trim();
            assert_in_range(pages.held, 1, by_pages ? MIB : 3 * MIB);
            for (size_t i = 0; i < COUNT(blocks); i += 1000) {
                assert_filled(blocks[i], 192, 7);
                kheap_free(heap, blocks[i]);
            }
            trim();
            assert_int_equal(pages.held, 0);
        }
}

TEST(pages_that_come_back_join_their_neighbours_again)
{
    open_heap(32 * KIB, IN_A_ROW, (kheap_config_t){.release = release, .release_pages = true});
    take_all(3, 100000);
    kheap_free(heap, blocks[1]);
    size_t hole = trim();
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    assert_true(hole > 90000 && stats.regions == 2);

    while (kheap_owns(heap, blocks[1]))
        blocks[1] = (char *)blocks[1] + PAGE;
    pages.top = (char *)((uintptr_t)blocks[1] / PAGE * PAGE);
    pages.least_grant = hole;
    take(hole / 2);
    kheap_stats(heap, &stats);
    assert_true(stats.regions == 1 && kheap_check(heap));
}

TEST(no_record_keeps_a_long_grant)
{
    for (size_t size = 64000100; size > 100000; size /= 500) /* the second is under 256 KiB */
        for (int stays_full = 0; stays_full <= (size > MIB); stays_full++) {
            open_heap(32 * KIB, APART, releasing);
            size_t count = fill_without_growing();
            void *block = take(size);
            assert_non_null(kheap_alloc_aligned(heap, PAGE, PAGE));
            assert_non_null(kheap_alloc_aligned(heap, PAGE, PAGE));
            free_all(stays_full ? 0 : count);
            kheap_free(heap, block);
            trim();
            assert_in_range(pages.held, 2 * PAGE, 120 * KIB); /* hybrid has grown for a long map */
        }
}

/* The heap has no on_fault hook, so a fault would trap. */
TEST(a_record_that_has_moved_can_be_freed)
{
    open_heap(24 * KIB, APART, releasing);
    size_t count = fill_without_growing();
    void *large = take(200000), *pages_taken[6];
    for (size_t i = 0; i < COUNT(pages_taken); i++)
        assert_non_null(pages_taken[i] = kheap_alloc_aligned(heap, PAGE, PAGE));
    free_all(count);
    kheap_free(heap, large);
    trim();
    for (size_t i = 0; i < COUNT(pages_taken); i++)
        kheap_free(heap, pages_taken[i]);
    trim();
    assert_true(kheap_check(heap) && pages.held == 0);
}

TEST(a_vast_stretch_that_stays_does_not_hold_a_trim_up)
{
    open_heap(1000 * MIB, APART, releasing);
    kheap_free(heap, take(1100 * MIB + 1));
    kheap_free(heap, take(500 * MIB));
    assert_true(trim() > 1100 * MIB && !pages.held);
}

/* The lock is taken for each step, and a step looks at no more than a few stretches. */
TEST(a_trim_takes_steps_in_proportion_to_the_heap)
{
    size_t steps[2];
    for (size_t turn = 0, size = 5 * MIB; turn < 2; turn++, size *= 10) {
        open_heap(32 * KIB, APART, releasing);
        kheap_free(heap, take(size + 100));
        size_t count = size / 4016;
        take_all(count, 4000);
        for (size_t i = 0; i < count; i += 2)
            kheap_free(heap, blocks[i]);
        kheap_stats_t before, after;
        kheap_stats(heap, &before);
        kheap_trim(heap);
        kheap_stats(heap, &after);
        steps[turn] = after.locks - before.locks;
        assert_true(pages.held > size && (!KHEAP_SMP || steps[turn] > count / 2 / 32));
    }
    assert_true(steps[1] <= 10 * steps[0]);
}

SUITE(CASE(survivors_keep_little), CASE(pages_that_come_back_join_their_neighbours_again),
      CASE(no_record_keeps_a_long_grant), CASE(a_record_that_has_moved_can_be_freed),
      CASE(a_vast_stretch_that_stays_does_not_hold_a_trim_up),
      CASE(a_trim_takes_steps_in_proportion_to_the_heap))
