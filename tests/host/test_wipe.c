/* KHEAP_WIPE: what the user has given up is nowhere in the heap's memory. */
#include "rig.h"

#define SECRET 0x5e

/* The bytes in rows of three or more. A lone one may be part of an address or a mark. */
static size_t secrets_in(const char *memory, size_t size)
{
    size_t count = 0, row = 0;
    for (size_t at = 0; at <= size; at++) {
        bool is_secret = at < size && memory[at] == SECRET;
        count += !is_secret && row >= 3 ? row : 0;
        row = is_secret ? row + 1 : 0;
    }
    return count;
}

static struct held {
    char *block;
    size_t size;
} held[40];

/* Clears the live blocks for the search, and fills them again. */
static void assert_no_secret_is_left(void)
{
    for (struct held *one = held; one < held + COUNT(held); one++)
        if (one->block) {
            assert_filled(one->block, one->size, SECRET);
            memset(one->block, 0, one->size);
        }
    assert_int_equal(secrets_in(rig.memory, rig.size), 0);
    for (size_t i = 0; i < rig.grant_count; i++)
        assert_int_equal(secrets_in(rig.grant[i].start, rig.grant[i].size), 0);
    for (struct held *one = held; one < held + COUNT(held); one++)
        if (one->block)
            memset(one->block, SECRET, one->size);
}

static void change(struct held *one, size_t how, size_t size)
{
    char *block = how == 0   ? (kheap_free(rig.heap, one->block), NULL)
                  : how == 1 ? (kheap_resize(rig.heap, one->block, size) ? one->block : NULL)
                  : how == 2 ? kheap_realloc_aligned(rig.heap, one->block, size, 256)
                             : kheap_realloc(rig.heap, one->block, size);
    if (how && !block)
        return;
    *one = (struct held){block, !how ? 0 : size < one->size ? size : one->size};
}

/* The fixed heap is nearly full, where blocks slide down over themselves. */
TEST(no_call_leaves_a_byte_behind)
{
    for (enum growth growth = FIXED; growth <= BUDDY; growth += BUDDY) {
        kheap_t *heap = rig_open(64 * KIB, growth);
        memset(held, 0, sizeof held);
        for (uint64_t random = 1, turn = 0; turn < 4000; turn++) {
            struct held *one = &held[random_below(&random, COUNT(held))];
            size_t size = turn % 3    ? 20 + random_below(&random, 40)
                          : turn % 33 ? random_below(&random, 9000)
                                      : 16 * KIB;
            change(one, random_below(&random, 6), size);
            if (turn % (growth == FIXED ? 4 : 40) == 0)
                assert_no_secret_is_left();
            if (one->block)
                memset(one->block, SECRET, one->size = kheap_usable_size(heap, one->block));
        }
    }
}

TEST(a_faulty_free_wipes_nothing)
{
    kheap_t *heap = rig_open(64 * KIB, FIXED);
    char foreign[64], *block = alloc_filled(3000, SECRET);
    kheap_free(heap, memset(foreign, SECRET, sizeof foreign));
    expect_fault(KHEAP_FAULT_BAD_POINTER, foreign);
    kheap_free(heap, block + 64);
    expect_fault(KHEAP_FAULT_BAD_POINTER, block + 64);
    assert_filled(foreign, sizeof foreign, SECRET);
    assert_filled(block, 3000, SECRET);
}

SUITE(CASE(no_call_leaves_a_byte_behind), CASE(a_faulty_free_wipes_nothing))
