/* The page allocator, against a map of its pages. */
#include <kheap_pages.h>

#include "rig.h"

#define PAGE ((size_t)KHEAP_PAGE_SIZE)
#define PAGES 256

static _Alignas(16 * PAGE) char memory[PAGES * PAGE];

TEST(only_whole_free_pages_are_taken_in)
{
    kheap_pages_t pages = {0};
    assert_int_equal(kheap_pages_add(&pages, NULL, PAGE), KHEAP_INVALID);
    assert_int_equal(kheap_pages_add(&pages, memory + 1, PAGE), KHEAP_TOO_SMALL);
    assert_int_equal(kheap_pages_add(&pages, memory + 1, 4 * PAGE), KHEAP_OK);
    assert_int_equal(pages.free, 3 * PAGE);
    assert_int_equal(kheap_pages_add(&pages, memory, 2 * PAGE), KHEAP_OVERLAP);
    assert_null(kheap_pages_alloc(&pages, 0, PAGE));
    assert_null(kheap_pages_alloc(&pages, SIZE_MAX, PAGE));
    assert_null(kheap_pages_alloc(&pages, PAGE, 3));
    assert_ptr_equal(kheap_pages_alloc(&pages, 1, 1), memory + PAGE);
}

static char *lowest_fit(const bool *is_free, size_t count, size_t step)
{
    for (size_t first = 0; first + count <= PAGES; first += step)
        if (!memchr(is_free + first, false, count))
            return memory + first * PAGE;
    return NULL;
}

TEST(random_runs_are_the_lowest_that_fit)
{
    kheap_pages_t pages = {0};
    bool is_free[PAGES] = {false};
    for (uint64_t random = 1, steps = 0; steps < 20000; steps++) {
        size_t count = 1 + random_below(&random, 6), step = (size_t)1 << random_below(&random, 4);
        size_t first = random_below(&random, PAGES - count + 1);
        bool any_free = memchr(is_free + first, true, count);
        assert_int_equal(kheap_pages_any_free(&pages, memory + first * PAGE, count * PAGE),
                         any_free);
        if (steps % 4) {
            assert_int_equal(kheap_pages_add(&pages, memory + first * PAGE, count * PAGE),
                             any_free ? KHEAP_OVERLAP : KHEAP_OK);
            memset(is_free + first, true, any_free ? 0 : count);
            continue;
        }
        char *run = kheap_pages_alloc(&pages, count * PAGE - 1, step * PAGE);
        assert_ptr_equal(run, lowest_fit(is_free, count, step));
        if (run)
            memset(is_free + (size_t)(run - memory) / PAGE, false, count);
        assert_null(lowest_fit(is_free, kheap_pages_largest(&pages) / PAGE + 1, 1));
        assert_non_null(lowest_fit(is_free, kheap_pages_largest(&pages) / PAGE, 1));
    }
}

/* Against a map of the pages: the lowest run that fits, at any alignment. */
TEST(the_lowest_fit_is_always_found)
{
    enum { MAPPED = 512, SIZE = KHEAP_PAGE_SIZE };
    char *ram = aligned_alloc((size_t)MAPPED * SIZE, (size_t)MAPPED * SIZE);
    bool is_free[MAPPED] = {false};
    kheap_pages_t tree = {0};
    for (uint64_t random = 1, step = 0; step < 20000; step++) {
        size_t page = random_below(&random, MAPPED);
        assert_int_equal(kheap_pages_add(&tree, ram + page * SIZE, SIZE),
                         is_free[page] ? KHEAP_OVERLAP : KHEAP_OK);
        is_free[page] = true;
        if (step % 4)
            continue;
        size_t count = 1 + random_below(&random, 6), align = (size_t)1 << random_below(&random, 4),
               first = 0;
        while (first + count <= MAPPED && memchr(&is_free[first], false, count))
            first += align;
        char *expected = first + count <= MAPPED ? ram + first * SIZE : NULL;
        assert_ptr_equal(kheap_pages_alloc(&tree, count * SIZE, align * SIZE), expected);
        if (expected)
            memset(&is_free[first], false, count);
    }
    free(ram);
}

SUITE(CASE(the_lowest_fit_is_always_found), CASE(only_whole_free_pages_are_taken_in),
      CASE(random_runs_are_the_lowest_that_fit))
