/* What kernels ask for besides blocks: flags, resizing in place, a shrinker, ownership and a walk.
 */
#include "rig.h"

TEST(a_wrong_flag_or_alignment_changes_nothing)
{
    kheap_t *heap = rig_open(64 * KIB, SCATTERED);
    size_t free = rig_stats().free;
    for (unsigned flag = 4; flag; flag <<= 1)
        assert_null(kheap_alloc_with(heap, 8, 16, flag | KHEAP_ZERO));
    for (unsigned flags = 0; flags < 4; flags++) {
        assert_null(kheap_alloc_with(heap, 8, 0, flags));
        assert_null(kheap_alloc_with(heap, 8, 48, flags));
        assert_null(kheap_alloc_with(heap, SIZE_MAX - flags, 16, flags));
    }
    assert_true(rig_stats().free == free && !rig.grow_calls && !rig.exhaustions);
}

TEST(zero_clears_a_block_that_was_dirty)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    for (size_t turn = 0; turn < 400; turn++) {
        size_t size = (size_t)25 << turn / 50, align = (size_t)1 << turn % 9;
        char *block = kheap_alloc_with(heap, size, align, KHEAP_ZERO | turn % 2 * KHEAP_NO_WAIT);
        assert_true(block && (uintptr_t)block % align == 0);
        assert_filled(block, size, 0);
        kheap_free(heap, memset(block, 0xff, size));
    }
}

TEST(no_wait_uses_the_room_up_and_calls_no_hook)
{
    kheap_t *heap = rig_open(256 * KIB, ADJOINING);
    for (size_t size = 3000; size; size /= 4)
        while (kheap_alloc_with(heap, size, 1, KHEAP_NO_WAIT))
            continue;
    assert_true(!rig.grow_calls && !rig.exhaustions && rig_stats().largest < 64);
    assert_non_null(kheap_alloc(heap, 100));
}

static struct {
    _Alignas(4096) char memory[2 * MIB];
    size_t top, notes;
    kheap_t *heap;
} noting;

/* As a page allocator that keeps a record of each grant in the heap. */
static void *grow_and_note(void *context, size_t needed, size_t *granted)
{
    (void)context;
    noting.notes += kheap_alloc_with(noting.heap, 40, 16, KHEAP_NO_WAIT) != NULL;
    if (needed > sizeof noting.memory - noting.top)
        return NULL;
    noting.top += *granted = needed;
    return noting.memory + noting.top - needed;
}

TEST(the_grow_hook_may_allocate_without_waiting)
{
    noting.top = 64 * KIB;
    noting.heap = kheap_create(noting.memory, noting.top, &(kheap_config_t){.grow = grow_and_note});
    void *grown = NULL, *moved;
    for (size_t turn = 1; (moved = kheap_realloc(noting.heap, grown, turn * 500)); turn++) {
        grown = moved;
        kheap_alloc(noting.heap, turn % 3 ? 40 : 9000);
    }
    assert_true(noting.notes > 3 && noting.top > MIB && kheap_check(noting.heap));
}

TEST(resize_works_in_place_or_changes_nothing)
{
    kheap_t *heap = rig_open(64 * KIB, ADJOINING);
    char *block = alloc_filled(5000, 1);
    size_t usable = kheap_usable_size(heap, block);
    assert_false(kheap_resize(heap, block, MIB) || kheap_resize(heap, block, SIZE_MAX));
    assert_false(kheap_resize(heap, NULL, 0));
    assert_int_equal(kheap_usable_size(heap, block), usable);
    assert_true(kheap_resize(heap, block, 10) && kheap_resize(heap, block, 4000));
    if (!backend_is("buddy") && !backend_is("slab") && !backend_is("chaos"))
        assert_true(kheap_resize(heap, block, 9000) && kheap_usable_size(heap, block) >= 9000);
    assert_filled(block, 10, 1);
    assert_true(kheap_resize(heap, block, 0) && !rig.grow_calls && !rig.exhaustions);

    kheap_free(heap, block);
    assert_false(kheap_resize(heap, block, 1));
    expect_fault(KHEAP_FAULT_DOUBLE_FREE, block);
    assert_false(kheap_resize(heap, &usable, 1));
    expect_fault(KHEAP_FAULT_BAD_POINTER, &usable);
}

TEST(owns_takes_any_address)
{
    kheap_t *heap = rig_open(32 * KIB, SCATTERED);
    char *block = alloc_filled(100 * KIB, 1), *start = rig.grant[0].start;
    assert_true(kheap_owns(heap, block) && kheap_owns(heap, block + 100 * KIB - 1));
    assert_true(kheap_owns(heap, rig.memory) && kheap_owns(heap, rig.memory + rig.size - 1));
    const uintptr_t others[] = {0,
                                1,
                                UINTPTR_MAX,
                                (uintptr_t)&block,
                                (uintptr_t)start - 1,
                                (uintptr_t)start + rig.grant[0].size};
    for (size_t i = 0; i < COUNT(others); i++)
        assert_false(kheap_owns(heap, (void *)others[i]));
    uintptr_t address = (uintptr_t)block;
    kheap_free(heap, block);
    assert_true(kheap_owns(heap, (void *)address));
    kheap_trim(heap);
    assert_false(kheap_owns(heap, (void *)address));
}

static struct {
    void *block[8000];
    size_t count;
} hoard;

static bool drop_the_hoard(void)
{
    bool had_some = hoard.count;
    while (hoard.count)
        kheap_free(rig.heap, hoard.block[--hoard.count]);
    return had_some;
}

TEST(a_shrinker_turns_a_failure_into_a_block)
{
    for (int by_realloc = 0; by_realloc < 2; by_realloc++) {
        kheap_t *heap = rig_open(512 * KIB, FIXED);
        char *kept = alloc_filled(50, 3);
        while ((hoard.block[hoard.count] = kheap_alloc(heap, 16 + hoard.count % 40 * 8)))
            hoard.count++;
        rig.on_exhausted = drop_the_hoard;
        rig.exhaustions = 0;
        char *block = kheap_realloc_aligned(heap, by_realloc ? kept : NULL, 100 * KIB, 16);
        assert_true(block && rig.exhaustions == 1);
        assert_true(rig.wanted_size == 100 * KIB && rig.wanted_align == 16);
        assert_filled(by_realloc ? block : kept, 50, 3);
        assert_null(kheap_alloc_aligned(heap, MIB, 64));
        assert_true(rig.exhaustions == 2 && rig.wanted_align == 64 && kheap_check(heap));
    }
}

static bool add_the_reserve(void)
{
    static char reserve[64 * KIB];
    return kheap_add_region(rig.heap, reserve, sizeof reserve) == KHEAP_OK;
}

TEST(a_reserve_is_used_once_the_hook_has_refused)
{
    kheap_t *heap = rig_open(32 * KIB, SCATTERED);
    rig.budget = 256 * KIB;
    rig.on_exhausted = add_the_reserve;
    while (!rig.exhaustions)
        alloc_filled(1000, 1);
    assert_true(rig.refused && rig.budget < 16 * KIB);
    while (kheap_alloc(heap, 1000))
        continue;
    assert_true(rig.exhaustions == 2 && rig_stats().total == rig.size + rig.granted + 64 * KIB);
}

TEST(a_call_that_succeeds_or_fails_otherwise_is_no_exhaustion)
{
    kheap_t *heap = rig_open_with(64 * KIB, FIXED, (kheap_config_t){.fail_allocation = 1});
    assert_null(kheap_alloc(heap, 8));
    assert_null(kheap_alloc(heap, SIZE_MAX / 2));
    assert_int_equal(rig.exhaustions, 0);
    void *block = NULL;
    for (size_t count = 0; count < 50; count++)
        block = alloc_filled(400, 1);
    rig_exhaust();
    rig.exhaustions = 0;
    assert_true(kheap_realloc(heap, block, 1) && !rig.exhaustions);
}

static struct {
    size_t live, free_bytes;
    uintptr_t end;
} seen;

static void see(void *context, void *start, size_t size, bool live)
{
    assert_true(context == &seen && (uintptr_t)start >= seen.end);
    seen.end = (uintptr_t)start + size;
    seen.live += live;
    seen.free_bytes += live ? 0 : size;
    if (live)
        assert_filled(start, size, 0x5a);
}

TEST(a_walk_shows_the_users_blocks_and_no_others)
{
    kheap_t *heap = rig_open(64 * KIB, BUDDY);
    static void *blocks[900];
    for (size_t i = 0; i < COUNT(blocks); i++) {
        blocks[i] = kheap_alloc(heap, i % 30 == 1 ? 16 * KIB : 8 + i % 5 * 100);
        memset(blocks[i], 0x5a, kheap_usable_size(heap, blocks[i]));
    }
    for (size_t i = 0; i < COUNT(blocks); i += 4)
        kheap_free(heap, blocks[i + 1]);
    assert_true(kheap_walk(heap, see, &seen));
    assert_int_equal(seen.live, COUNT(blocks) / 4 * 3);
    size_t free = rig_stats().free;
    memset(&seen, 0, sizeof seen);
    assert_true(kheap_walk(heap, see, &seen) && seen.free_bytes == free);
}

static void ignore(void *context, void *start, size_t size, bool live)
{
    (void)context, (void)start, (void)size, (void)live;
}

/* Returns what is said of the damage, which it then mends. */
static kheap_fault_t damage(char *at, size_t size)
{
    char saved[64];
    kheap_fault_t fault = {0};
    memcpy(saved, at, size);
    assert_false(kheap_find_damage(rig.heap, &fault));
    memset(at, 0x41, size);
    assert_true(kheap_find_damage(rig.heap, &fault) && fault.caller);
    assert_false(kheap_walk(rig.heap, ignore, NULL));
    memcpy(at, saved, size);
    return fault;
}

TEST(a_check_tells_where_the_damage_is)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    char *blocks[300];
    for (size_t i = 0; i < COUNT(blocks); i++)
        blocks[i] = alloc_filled(i < 12 ? 2000 : 48, 1);
    for (size_t i = 0; i < COUNT(blocks); i += 4)
        kheap_free(heap, blocks[i + 1]);
    if (KHEAP_GUARD || !(backend_is("buddy") || backend_is("slab"))) { /* which have no tags */
        char *end = blocks[7] + kheap_usable_size(heap, blocks[7]);
        kheap_fault_t fault = damage(end, KHEAP_GUARD ? 1 : TRAILERS ? 40 : 8);
        assert_true(fault.kind == KHEAP_FAULT_CORRUPTION ? !KHEAP_GUARD : TRAILERS);
        assert_true(fault.address == blocks[7] && fault.size >= 2000);
    }
    if (backend_is("chaos") && !KHEAP_GUARD) /* it has merged some of them */
        return;
    assert_ptr_equal(damage(blocks[5], 16).address, blocks[5]);
    if (!backend_is("slab"))
        assert_ptr_equal(damage(blocks[201], 8).address, blocks[201]);
}

TEST(a_check_sees_an_overflow_into_the_observers_bytes)
{
    if (!TRAILERS || (KHEAP_SMP && backend_is("hybrid")))
        return; /* see docs/growth.md */
    rig_open(MIB, FIXED);
    const size_t size = backend_is("buddy") || backend_is("slab") ? 4088 : 4080; /* with no slack */
    char *block = alloc_filled(size - (size_t)KHEAP_GUARD * 32, 1);
    kheap_fault_t fault = damage(block + size, 8);
    assert_true(fault.kind == KHEAP_FAULT_OVERFLOW && fault.address == block);
}

SUITE(CASE(a_check_sees_an_overflow_into_the_observers_bytes),
      CASE(a_wrong_flag_or_alignment_changes_nothing), CASE(zero_clears_a_block_that_was_dirty),
      CASE(no_wait_uses_the_room_up_and_calls_no_hook),
      CASE(the_grow_hook_may_allocate_without_waiting),
      CASE(resize_works_in_place_or_changes_nothing), CASE(owns_takes_any_address),
      CASE(a_shrinker_turns_a_failure_into_a_block),
      CASE(a_reserve_is_used_once_the_hook_has_refused),
      CASE(a_call_that_succeeds_or_fails_otherwise_is_no_exhaustion),
      CASE(a_walk_shows_the_users_blocks_and_no_others), CASE(a_check_tells_where_the_damage_is))
