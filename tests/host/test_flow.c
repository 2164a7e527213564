/* What a growing heap holds of a page allocator, and when it may refuse a request. For the back
 * ends that are built on the store. */
#include "vast_space.h"

/* ---- Growth ends ---- */

TEST(a_block_that_fits_is_not_hidden_for_ever)
{
    for (int releases = 0; releases < 2; releases++) {
        open_heap(32 * KIB, APART, releases ? releasing : (kheap_config_t){0});
        for (size_t round = 0; round < 10000; round++) {
            void *longest = take(76000);
            take_all(5, 66000);
            kheap_free(heap, longest);
            free_all(5);
        }
        assert_in_range(pages.grows, 6, 12);
        assert_in_range(pages.most_held, 400 * KIB, 800 * KIB);
    }
}

TEST(buffers_that_drift_leave_no_trail)
{
    for (size_t short_of = 0; short_of <= 1000; short_of += 1000) {
        open_heap(32 * KIB, APART, releasing);
        for (size_t size = PAGE; size <= 256 * PAGE; size += PAGE)
            for (size_t i = 0; i < 16; i++) {
                kheap_free(heap, blocks[i]);
                blocks[i] = take(size - short_of);
            }
        assert_in_range(pages.most_held, 15 * MIB, 24 * MIB);
    }
}

TEST(a_steady_load_is_held_in_half_as_much_again)
{
    for (int by_pages = 0; by_pages < 2; by_pages++) {
        open_heap(32 * KIB, APART, (kheap_config_t){.release = release, .release_pages = by_pages});
        size_t sizes[300] = {0}, live = 0, most_live = 0;
        for (uint64_t random = 1, step = 0; step < 100000; step++) {
            size_t i = random_below(&random, COUNT(sizes)),
                   least = (size_t)16 << random_below(&random, 14);
            kheap_free(heap, blocks[i]);
            live -= sizes[i];
            live += sizes[i] = least + random_below(&random, least);
            blocks[i] = take(sizes[i]);
            most_live = live > most_live ? live : most_live;
        }
        assert_in_range(pages.most_held, most_live, most_live / 2 * (KHEAP_SMP ? 4 : 3));
        assert_in_range(pages.grows, 1, 1000);
    }
}

/* ---- NULL means that there is no room ---- */

TEST(a_grant_that_holds_just_the_block_is_taken)
{
    open_heap(32 * KIB, APART, releasing);
    take(40000);
    pages.spacing = IN_A_ROW;
    take(40000);
    pages.spacing = APART;
    pages.limit = pages.held + 64 * KIB;
    take(65536);
}

TEST(the_hook_is_asked_again_once_the_cache_is_empty)
{
    open_heap(512 * KIB, LIKE_SBRK, releasing);
    pages.limit = (1200 - 512) * KIB;
    kheap_free(heap, take(530000));
    kheap_free(heap, take(3000));
    void *block = take(900000);
    for (size_t turn = 0; turn < 20; turn++)
        kheap_free(heap, take(3000));
    kheap_free(heap, block);
    take(1100000);
}

TEST(no_table_splits_an_empty_heap)
{
    for (size_t first = 16 * KIB; first <= 64 * KIB; first *= 4) {
        open_heap(first, LIKE_SBRK, releasing);
        pages.limit = MIB - first;
        void *block = take(600000);
        kheap_free(heap, take(3000));
        kheap_free(heap, block);
        kheap_free(heap, take(800000));
        take_all(1000, 48);
        assert_true(kheap_check(heap));
    }
}

TEST(free_grants_make_room_at_the_hook)
{
    open_heap(32 * KIB, APART, (kheap_config_t){.release = release, .keep_free = 8 * MIB});
    pages.limit = 500 * KIB;
    take_all(4, 100000);
    free_all(4);
    take(400000);
}

static bool ask_for_one_more_try(void *context, size_t size, size_t align)
{
    (void)context, (void)size, (void)align;
    return !pages.exhaustions++;
}

/* A sweep through these holes takes several steps, and finds nothing. */
TEST(a_search_without_a_time_limit_ends)
{
    open_heap(MIB, APART,
              (kheap_config_t){.release = release, .on_exhausted = ask_for_one_more_try});
    pages.limit = 0;
    take_all(100, 10000);
    for (size_t i = 0; i < 100; i += 2)
        kheap_free(heap, blocks[i]);
    assert_true(!kheap_alloc(heap, 2 * MIB) && pages.exhaustions == 2);
}

/* The first grant fails to adjoin. The block's own pages would not be aligned. */
TEST(a_short_grant_is_followed_by_one_that_is_sure_to_do)
{
    for (size_t turn = 0; turn < 8; turn++) {
        open_heap(16 * KIB + turn * PAGE, APART, releasing);
        take(50000);
        char *end = pages.top;
        pages.top += MIB;
        take(50000);
        pages.top = end - PAGE; /* it adjoins the first, and not the latest */
        pages.least_grant = 60 * KIB;
        take(50000);
        pages.least_grant = 0;
        pages.top += 8 * MIB;
        assert_non_null(kheap_alloc_aligned(heap, 32 * KIB, 32 * KIB));
    }
}

/* As docs/time-bounds.md says: a hole is sure to be found if it is a quarter longer than the block
 * and its alignment, whatever was freed since. */
TEST(an_aligned_block_finds_a_hole_with_room_to_align_it)
{
    open_heap(512 * KIB, APART, releasing);
    void *holes[9];
    for (size_t i = 0; i < COUNT(holes); i++) {
        holes[i] = take(i ? 20000 : (20000 + PAGE + 64) / 4 * 5);
        take(3000);
    }
    fill_without_growing();
    pages.limit = 0;
    for (size_t i = 0; i < COUNT(holes); i++)
        kheap_free(heap, holes[i]);
    assert_non_null(kheap_alloc_aligned(heap, 20000, PAGE));
}

SUITE(CASE(a_block_that_fits_is_not_hidden_for_ever), CASE(buffers_that_drift_leave_no_trail),
      CASE(a_steady_load_is_held_in_half_as_much_again),
      CASE(a_grant_that_holds_just_the_block_is_taken),
      CASE(the_hook_is_asked_again_once_the_cache_is_empty), CASE(no_table_splits_an_empty_heap),
      CASE(free_grants_make_room_at_the_hook), CASE(a_search_without_a_time_limit_ends),
      CASE(a_short_grant_is_followed_by_one_that_is_sure_to_do),
      CASE(an_aligned_block_finds_a_hole_with_room_to_align_it))
