/* What Chaos promises beyond the common contract. */
#include "rig.h"

static char *item(size_t size)
{
    return kheap_alloc_aligned(rig.heap, size, 1);
}

static char *buffer(size_t size)
{
    return kheap_alloc_aligned(rig.heap, size, 8);
}

static bool is_at_tail(const char *block)
{
    return block > rig.memory + rig.size / 2;
}

TEST(slots_are_for_alignment_8_and_fall_through)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    char *slot = buffer(96), *second = buffer(96);
    assert_true(second && second != slot);
    kheap_free(heap, slot);
    assert_true(item(96) != slot && item(96) != slot);
    assert_ptr_equal(buffer(96), slot);
}

TEST(buffers_leave_the_turn_alone)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    char *vector = buffer(100);
    for (size_t i = 0; i < 15; i++) {
        assert_int_equal(is_at_tail(item(2000)), i % 2 == 0);
        vector = kheap_realloc_aligned(heap, vector, 200 * (i + 1), 8);
        kheap_free(heap, buffer(50));
    }
}

TEST(the_turn_comes_back_in_step)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    for (size_t count = 1; count < 6; count++) {
        char *items[6];
        for (size_t i = 0; i < count; i++)
            items[i] = item(500);
        assert_true(is_at_tail(items[0]));
        for (size_t i = 0; i < count; i += 2)
            kheap_free(heap, items[i]);
    }
}

SUITE(CASE(slots_are_for_alignment_8_and_fall_through), CASE(buffers_leave_the_turn_alone),
      CASE(the_turn_comes_back_in_step))
