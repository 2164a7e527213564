/* Giving memory back with `keep_free`, on the back ends that are built on the store. */
#include "vast_space.h"

TEST(frees_give_back_what_is_beyond_the_margin)
{
    const size_t sizes[] = {48, 700, 5000, 4 * PAGE, 300000};
    for (enum spacing spacing = APART; spacing <= LIKE_SBRK; spacing++)
        for (size_t turn = 0; turn < 2 * COUNT(sizes); turn++) {
            size_t size = sizes[turn / 2], count = 4 * MIB / size, margin = 256 * KIB;
            open_heap(32 * KIB, spacing,
                      (kheap_config_t){
                          .release = release, .release_pages = turn % 2, .keep_free = margin});
            take_all(count, size);
            while (count)
                kheap_free(heap, blocks[--count]);
            if (spacing != LIKE_SBRK || backend_is("tlsf")) /* a cache at the top would keep all */
                assert_in_range(pages.held, 0, margin + 512 * KIB); /* with 24 parked spans */
            kheap_flush_cpu(heap);
            assert_in_range(pages.held, size < margin ? margin / 2 : 0, margin + 96 * KIB + size);
            assert_true(kheap_check(heap));
        }
}

TEST(the_last_survivors_take_their_grants_with_them)
{
    open_heap(32 * KIB, APART, (kheap_config_t){.release = release, .keep_free = 64 * KIB});
    take_all(500, 30000);
    for (size_t i = 0; i < 500; i++)
        assert_true(kheap_resize(heap, blocks[i], 9000));
    assert_int_equal(pages.releases, 0);
    free_all(500);
    assert_in_range(pages.held, 0, 200 * KIB);
}

/* Much is free beside the swing, but none of that can go back. */
TEST(a_swing_within_the_margin_never_reaches_the_hooks)
{
    for (size_t turn = 0; turn < 4; turn++) {
        open_heap(32 * KIB, turn < 2 ? APART : IN_A_ROW,
                  (kheap_config_t){
                      .release = release, .release_pages = turn % 2, .keep_free = 256 * KIB});
        take_all(1000, 1500);
        for (size_t i = 0; i < 1000; i += 2)
            kheap_free(heap, blocks[i]);
        size_t calls = 0;
        for (size_t swing = 0; swing < 200; swing++) {
            take_all(6, 30000);
            free_all(6);
            calls = swing ? calls : pages.grows;
        }
        assert_true(pages.grows == calls && !pages.releases);
    }
}

TEST(without_a_margin_or_a_hook_a_free_gives_nothing_back)
{
    for (int has_hook = 0; has_hook < 2; has_hook++) {
        open_heap(32 * KIB, APART,
                  has_hook ? releasing : (kheap_config_t){.keep_free = 1, .release_pages = true});
        take_all(100, 50000);
        free_all(100);
        kheap_flush_cpu(heap);
        assert_true(!pages.releases && pages.held == pages.most_held && kheap_check(heap));
    }
}

/* Free memory is in pieces, of which the longest would go back first and be needed next. */
TEST(a_steady_load_soon_leaves_the_hooks_alone)
{
    open_heap(32 * KIB, IN_A_ROW,
              (kheap_config_t){.release = release, .release_pages = true, .keep_free = 256 * KIB});
    size_t calls = 0;
    for (uint64_t random = 1, step = 0; step < 100000; step++) {
        void **block = &blocks[random_below(&random, 1000)];
        kheap_free(heap, *block);
        *block = take(random_below(&random, (size_t)64 << random_below(&random, 12)));
        calls = step == 50000 ? pages.grows + pages.releases : calls;
    }
    assert_in_range(pages.grows + pages.releases - calls, 0, 500);
    free_all(1000);
    kheap_flush_cpu(heap);
    assert_in_range(pages.held, 0, 400 * KIB);
}

static void release_and_free_two(void *context, void *memory, size_t size)
{
    release(context, memory, size);
    free_all(pages.releases == 1 ? 2 : 0);
}

/* It is freed while another call is in `release`, and a short block after it. */
TEST(a_flush_finds_a_stretch_that_no_free_has_looked_at)
{
    open_heap(64 * KIB, APART,
              (kheap_config_t){.release = release_and_free_two, .keep_free = 64 * KIB});
    blocks[1] = take(1500);
    take(1500);
    void *first = take(10000001);
    blocks[0] = take(50000001);
    kheap_free(heap, first);
    kheap_flush_cpu(heap);
    assert_int_equal(pages.held, 0);
}

/* As a page allocator does that keeps a block of this heap for each grant. */
static void release_and_free(void *context, void *memory, size_t size)
{
    static size_t depth;
    assert_int_equal(++depth, 1);
    release(context, memory, size);
    kheap_free(heap, blocks[1000 + pages.releases]);
    depth--;
}

TEST(a_hook_that_frees_does_not_nest)
{
    open_heap(4 * MIB, APART, (kheap_config_t){.release = release_and_free, .keep_free = 1});
    for (size_t i = 1000; i < 1300; i++)
        blocks[i] = take(9000);
    take_all(300, 50000);
    free_all(300);
    assert_true(pages.releases > 200 && kheap_check(heap));
}

/* The grants are at ever new addresses, so the page map has to let go of the old ones. */
TEST(the_tables_stay_small_through_many_tides)
{
    open_heap(32 * KIB, APART, (kheap_config_t){.release = release, .keep_free = 64 * KIB});
    size_t most_held = 0;
    for (size_t tide = 0; tide < 100; tide++) {
        take_all(10000, 192);
        size_t slots = 0;
        for (size_t i = 0; i < 10000; i++)
            slots += kheap_usable_size(heap, blocks[i]) == 192;
        assert_in_range(slots, backend_is("hybrid") ? 6000 : 0, 10000);
        free_all(10000);
        most_held = tide < 3 ? pages.most_held : most_held;
    }
    assert_true(pages.most_held < most_held + 128 * KIB && kheap_check(heap));
}

SUITE(CASE(frees_give_back_what_is_beyond_the_margin),
      CASE(the_last_survivors_take_their_grants_with_them),
      CASE(a_swing_within_the_margin_never_reaches_the_hooks),
      CASE(without_a_margin_or_a_hook_a_free_gives_nothing_back),
      CASE(a_steady_load_soon_leaves_the_hooks_alone),
      CASE(a_flush_finds_a_stretch_that_no_free_has_looked_at),
      CASE(a_hook_that_frees_does_not_nest), CASE(the_tables_stay_small_through_many_tides))
