/* Waste: aligned blocks, growth, resizing, survivors and small heaps. A test returns early on the
 * back ends whose design it does not apply to. */
#include <stdio.h>

#include "rig.h"

#define BLOCKS_MAX 70000

static void *blocks[BLOCKS_MAX];

static bool has_tags(void)
{
    return !backend_is("buddy") && !backend_is("slab");
}

static size_t fill(size_t size, size_t align)
{
    size_t count = 0;
    while (count < BLOCKS_MAX && (blocks[count] = kheap_alloc_aligned(rig.heap, size, align)))
        assert_int_equal((uintptr_t)blocks[count++] % align, 0);
    return count;
}

static void free_all(size_t count)
{
    while (count)
        kheap_free(rig.heap, blocks[--count]);
}

TEST(aligned_blocks_fill_the_heap)
{
    for (size_t align = 32; backend_is("hybrid") && align <= 16 * KIB; align *= 2)
        for (size_t size = align; size <= 20 * align && size <= 32 * KIB; size += align) {
            rig_open(size < 8 * KIB ? MIB : 4 * MIB, FIXED);
            size_t count = fill(size, align), percent = count * size * 100 / rig.size;
            if (percent < (size == 4096 || (size == 8192 && align == 4096) ? 96u : 93u))
                fail_msg("%zu bytes aligned to %zu fill %zu%%", size, align, percent);
            assert_true(kheap_check(rig.heap));
        }
}

TEST(every_page_comes_back_however_it_is_freed)
{
    if (!backend_is("hybrid"))
        return;
    kheap_t *heap = rig_open(2 * MIB, FIXED);
    size_t largest = rig_stats().largest, count = fill(4096, 4096);
    for (size_t stride = 2; stride <= 5; stride++) {
        for (size_t i = 0; i < count; i += stride)
            kheap_free(heap, blocks[i]);
        for (size_t i = 0; i < count; i += stride)
            assert_non_null(blocks[i] = kheap_alloc_aligned(heap, 4096, 4096));
    }
    for (size_t i = 0; i < 2 * count; i += 2)
        kheap_free(heap, blocks[i < count ? i : (i - count) | 1]);
    assert_int_equal(rig_stats().largest, largest);
}

TEST(a_block_that_shrinks_gives_its_room_up)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    size_t count = 0;
    for (void *block; (block = kheap_alloc(heap, 1000)); count++)
        assert_non_null(kheap_realloc(heap, block, 24));
    assert_true(count >= (backend_is("chaos") ? 1900 : 25000));
}

TEST(a_few_survivors_do_not_hold_the_heap)
{
    if (!has_tags())
        return;
    kheap_t *heap = rig_open(MIB, FIXED);
    static void *kept[BLOCKS_MAX / 100];
    size_t count = fill(48, 16), survivors = 0;
    for (size_t i = 0; i < count; i++)
        if (i % 100)
            kheap_free(heap, blocks[i]);
        else
            kept[survivors++] = memset(blocks[i], 7, 48);
    count = fill(96, 16);
    assert_true(count * 96 >= rig.size / 2);
    for (size_t i = 0; i < count; i++)
        memset(blocks[i], 9, 96);
    assert_true(kheap_check(heap));

    free_all(count);
    while (survivors--) {
        assert_filled(kept[survivors], 48, 7);
        kheap_free(heap, kept[survivors]);
    }
    assert_true(rig_stats().largest > rig.size / 100 * 98);
}

TEST(growth_asks_for_what_the_tail_lacks)
{
    if (!has_tags())
        return;
    kheap_t *heap = rig_open(16 * KIB, ADJOINING);
    rig.budget = 80 * KIB;
    const size_t sizes[] = {10, 20, 40, 60};
    for (size_t i = 0; i < COUNT(sizes); i++)
        kheap_free(heap, alloc_filled(sizes[i] * KIB, 1));

    heap = rig_open(32 * KIB, ADJOINING);
    for (size_t size = 64 * KIB; size <= 8 * MIB; size += 64 * KIB)
        kheap_free(heap, kheap_alloc(heap, size));
    assert_true(rig.granted > 7 * MIB && rig.granted < 8 * MIB + 64 * KIB);
    assert_int_equal(rig_stats().regions, 1);
}

TEST(a_grant_that_fails_to_adjoin_is_followed_by_a_whole_one)
{
    kheap_t *heap = rig_open(32 * KIB, ADJOINING);
    kheap_free(heap, alloc_filled(100 * KIB, 1));
    rig.hole = 8 * KIB;
    rig.grow_calls = 0;
    alloc_filled(200 * KIB, 2);
    assert_true(rig.grow_calls <= 2);
}

TEST(the_last_block_grows_in_place)
{
    if (!has_tags())
        return;
    kheap_t *heap = rig_open(32 * KIB, ADJOINING);
    rig.budget = MIB - rig.size;
    char *block = alloc_filled(4 * KIB, 5);
    size_t size = 4 * KIB;
    for (char *longer; (longer = kheap_realloc(heap, block, size + 4 * KIB)); size += 4 * KIB)
        memset((block = longer) + size, 5, 4 * KIB);
    assert_filled(block, size, 5);
    assert_true(size >= MIB / 100 * 85);
}

TEST(the_last_page_behind_the_hook_is_used)
{
    for (size_t first = 16 * KIB; first <= MIB; first *= 8) {
        rig_open(first, ADJOINING);
        rig.budget = 16 * KIB;
        fill(100, 16);
        assert_true(rig.budget < (has_tags() ? 4 : 12) * KIB);
    }
}

TEST(realloc_uses_the_free_block_below)
{
    if (!has_tags())
        return;
    kheap_t *heap = rig_open(MIB, FIXED);
    for (int i = 0; i < 4; i++)
        kheap_free(heap, alloc_filled(400000, 1));
    assert_filled(kheap_realloc(heap, alloc_filled(400000, 2), 700000), 400000, 2);

    for (size_t align = 16; align <= 4096; align *= 16) {
        heap = rig_open(MIB, FIXED);
        void *below = kheap_alloc_aligned(heap, 300000, 8);
        uint8_t *block = kheap_alloc_aligned(heap, 500000, align < 256 ? 8 : align), *old = block;
        for (size_t i = 0; i < 500000; i++)
            block[i] = (uint8_t)(i % 251);
        kheap_free(heap, below);
        assert_non_null(block = kheap_realloc_aligned(heap, block, 900000, align));
        assert_int_equal((uintptr_t)block % align, 0);
        for (size_t i = 0; i < 500000; i++)
            assert_true(block[i] == i % 251);
        assert_true(block < old && kheap_usable_size(heap, block) < 900100 && kheap_check(heap));
    }
}

TEST(adjoining_regions_merge_in_any_order)
{
    static _Alignas(16) char memory[MIB];
    for (size_t stride = 1; has_tags() && stride < 16; stride += 2) {
        kheap_t *heap = rig_open(16 * KIB, FIXED);
        for (size_t i = 0; i < 16; i++)
            assert_int_equal(kheap_add_region(heap, memory + i * stride % 16 * 64 * KIB, 64 * KIB),
                             KHEAP_OK);
        assert_int_equal(rig_stats().regions, 2);
        assert_true(rig_stats().largest >= MIB / 100 * 48 && kheap_check(heap));
    }
}

TEST(trim_releases_every_grant_that_is_wholly_free)
{
    kheap_t *heap = rig_open(32 * KIB, ADJOINING);
    size_t count = 20000;
    for (size_t i = 0; i < count; i++)
        blocks[i] = alloc_filled(2000, 3);
    assert_true(!has_tags() || rig_stats().regions == 1);
    for (size_t i = 0; i < count; i++)
        if (i % 2000 != 1000)
            kheap_free(heap, blocks[i]);
    kheap_trim(heap);

    size_t unused = 0;
    for (struct grant *grant = rig.grant; grant < rig.grant + rig.grant_count; grant++) {
        bool used = false; /* by a block, or by the records of its region */
        for (size_t i = 1000; i < count; i += 2000)
            used |= (char *)blocks[i] + 2200 > grant->start &&
                    (char *)blocks[i] - 200 < grant->start + grant->size;
        unused += !used;
    }
    assert_int_equal(unused, 0);
    assert_true(kheap_check(heap));
    kheap_free(heap, blocks[4500]); /* its grant has gone */
    expect_fault(KHEAP_FAULT_BAD_POINTER, blocks[4500]);
    for (size_t i = 1000; i < count; i += 2000) {
        assert_filled(blocks[i], 2000, 3);
        kheap_free(heap, blocks[i]);
    }
    kheap_trim(heap);
    assert_int_equal(rig.granted, 0);
}

TEST(the_largest_block_is_served_from_among_similar_holes)
{
    kheap_t *heap = rig_open(64 * KIB, FIXED);
    for (size_t i = 0; i < 5; i++) {
        blocks[i] = alloc_filled(i ? 4100 : 4800, 1);
        alloc_filled(40, 2);
    }
    rig_exhaust();
    for (size_t i = 0; i < 5; i++)
        kheap_free(heap, blocks[i]);
    size_t largest = rig_stats().largest;
    assert_true(largest >= 4100);
    assert_non_null(kheap_alloc(heap, largest));
}

/* The failures of four tasks that each replace 24 blocks of up to 250 bytes. */
static size_t failures_in(kheap_t *heap)
{
    size_t failures = 0;
    memset(blocks, 0, 96 * sizeof *blocks);
    for (uint64_t random = 1, step = 0; step < 20000; step++) {
        void **block = &blocks[random_below(&random, 96)];
        kheap_free(heap, *block);
        failures += !(*block = kheap_alloc(heap, 1 + random_below(&random, 250)));
    }
    return failures;
}

TEST(a_small_heap_is_as_good_as_tlsf)
{
    if (!backend_is("hybrid") && !backend_is("tlsf"))
        return;
    size_t size = 12 * KIB;
    while (failures_in(rig_open(size, FIXED)))
        size += 128;
    printf("smallest heap: %zu\n", size); /* test_host.py compares the two */
    assert_true(size < 22 * KIB);
}

TEST(usage_follows_the_blocks)
{
    for (size_t size = 16 * KIB; size <= MIB; size *= 8) {
        kheap_t *heap = rig_open(size, FIXED);
        kheap_usage_t first, during, after;
        kheap_usage(heap, &first);
        assert_true(first.total == size && first.least_free == first.free);
        assert_true(first.free <= rig_stats().free && first.free >= rig_stats().free - KIB);
        void *block = alloc_filled(3000, 1);
        kheap_usage(heap, &during);
        kheap_free(heap, kheap_realloc(heap, alloc_filled(1500, 1), 2000));
        kheap_free(heap, block);
        if (KHEAP_SMP)
            kheap_flush_cpu(heap);
        kheap_usage(heap, &after);
        assert_true(during.free <= first.free - 3000 && after.least_free <= during.free - 2000);
        assert_true(after.free <= first.free && after.free + 64 >= first.free);
        kheap_usage_reset(heap);
        kheap_usage(heap, &after);
        assert_int_equal(after.least_free, after.free);
    }
}

SUITE(CASE(aligned_blocks_fill_the_heap), CASE(every_page_comes_back_however_it_is_freed),
      CASE(a_block_that_shrinks_gives_its_room_up), CASE(a_few_survivors_do_not_hold_the_heap),
      CASE(growth_asks_for_what_the_tail_lacks),
      CASE(a_grant_that_fails_to_adjoin_is_followed_by_a_whole_one),
      CASE(the_last_block_grows_in_place), CASE(the_last_page_behind_the_hook_is_used),
      CASE(realloc_uses_the_free_block_below), CASE(adjoining_regions_merge_in_any_order),
      CASE(trim_releases_every_grant_that_is_wholly_free),
      CASE(the_largest_block_is_served_from_among_similar_holes),
      CASE(a_small_heap_is_as_good_as_tlsf), CASE(usage_follows_the_blocks))
