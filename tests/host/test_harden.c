/* KHEAP_HARDEN: whatever is written over a link or a tag, the heap does not follow it. */
#define _DEFAULT_SOURCE
#include <sys/mman.h>

#include "rig.h"

#define BLOCKS 500
#define SEEDS 150

/* Seals depend on addresses, and one in some thousands is passed by chance. So these are fixed. */
static char *const decoy = (char *)0x30000000; /* what a forged link leads to */
#define DECOY_SIZE (4 * KIB)

static kheap_t *open_heap(size_t size, uint64_t secret)
{
    static void *mapping;
    if (!mapping)
        mapping = mmap(decoy, DECOY_SIZE + MIB, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
                       -1, 0);
    assert_ptr_equal(mapping, decoy);
    return rig_open_in(decoy + DECOY_SIZE, size, (kheap_config_t){.secret = secret});
}

static struct block {
    char *start;
    size_t size;
    bool live;
} blocks[BLOCKS + 2500];
static size_t count;
static uint64_t random_state;

static size_t pick(size_t limit)
{
    return random_below(&random_state, limit);
}

/* A few sizes, so that there are spans, exact lists, bins and runs. */
static bool take(size_t size)
{
    char *start = kheap_alloc_aligned(rig.heap, size, size == 1024 ? 1024 : 16);
    if (!start)
        return false;
    size_t usable = kheap_usable_size(rig.heap, start); /* 0 if its span has been damaged since */
    size = usable ? usable : size;
    assert_true(count < COUNT(blocks) && rig_owns(start, size));
    blocks[count] = (struct block){memset(start, (int)count, size), size, true};
    count++;
    return true;
}

static size_t any_size(void)
{
    const size_t sizes[] = {48, 48, 48, 96, 96, 200, 1024, 1500, 1500, 20};
    return pick(12) ? sizes[pick(COUNT(sizes))] : 1 + pick(3000);
}

static void give(struct block *block)
{
    if (block->live) {
        assert_filled(block->start, block->size, (int)(block - blocks));
        kheap_free(rig.heap, block->start);
    }
    block->live = false;
}

/* Whether a range is free memory, or the heap's own. Damage to a user's block is not its concern.
 */
static bool is_nobodys(const char *start, size_t size)
{
    for (const struct block *block = blocks; block < blocks + count; block++)
        if (block->live && start < block->start + block->size && block->start < start + size)
            return false;
    return rig_owns(start, size);
}

static void open_used_heap(uint64_t seed, size_t size)
{
    random_state = seed;
    count = 0;
    open_heap(size, seed);
    while (count < BLOCKS) {
        take(any_size());
        if (!pick(3))
            give(&blocks[pick(count)]);
    }
}

static void scribble(char *at, size_t size)
{
    char bytes[32];
    const void *forged[] = {decoy + 1024, decoy + 1032, blocks[pick(count)].start, NULL};
    size_t how = pick(7);
    for (size_t i = 0; i < sizeof bytes; i += sizeof *forged)
        memcpy(bytes + i, &forged[how % 4], sizeof *forged);
    if (how >= 4)
        memset(bytes, how == 4 ? 0x41 : (int)pick(256), size);
    if (how == 6) { /* as a count that goes on being kept */
        memcpy(bytes, at, size);
        bytes[0] = (char)(bytes[0] + 16);
    }
    memcpy(at, bytes, size);
}

/* Uses all of the heap, and gives it all back. No block overlaps another, or `give` would tell.
 * Returns whether any damage was reported. */
static bool survives(void)
{
    for (size_t turn = 0; turn < 300; turn++)
        pick(2) ? (void)take(any_size()) : give(&blocks[pick(count)]);
    for (size_t refusals = 0; refusals < 40 && count < COUNT(blocks);)
        refusals += !take(any_size());
    for (size_t i = 0; i < count; i++)
        give(&blocks[i]);
    kheap_trim(rig.heap);
    assert_filled(decoy, DECOY_SIZE, 0);
    bool reported = rig.faults;
    assert_true(!reported || rig.fault.kind == KHEAP_FAULT_CORRUPTION);
    rig.faults = 0;
    return reported;
}

/* A freed block may have become part of a table, which has no seals: see docs/hardening.md. */
static bool is_free;

static void find_free(void *address, void *start, size_t size, bool live)
{
    is_free |= !live && (uintptr_t)address - (uintptr_t)start < size;
}

TEST(a_write_after_free_is_a_fault_before_it_is_followed)
{
    size_t damaged = 0;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        open_used_heap(seed, 320 * KIB);
        struct block *victim = &blocks[BLOCKS - 1 - pick(60)];
        give(victim);
        for (size_t more = pick(8); more; more--)
            give(&blocks[pick(count)]);
        size_t offset = pick(4)   ? 0
                        : pick(2) ? 8
                                  : victim->size - 8,
               size = offset ? 8 : 1u << pick(5);
        is_free = false;
        assert_true(kheap_walk(rig.heap, find_free, victim->start + offset));
        if (!is_free || !is_nobodys(victim->start + offset, size))
            continue;
        scribble(victim->start + offset, size);
        bool is_damaged = !kheap_check(rig.heap);
        damaged += is_damaged;
        assert_true(survives() || !is_damaged || kheap_check(rig.heap)); /* or it was overwritten */
    }
    assert_true(damaged > (backend_is("slab") ? 5 : SEEDS / 8));
}

TEST(an_overflow_into_a_tag_is_a_fault_before_it_is_followed)
{
    size_t reported = 0;
    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        open_used_heap(seed, 320 * KIB);
        size_t size = pick(2) ? 1 + pick(8) : 24;
        struct block *culprit = NULL;
        for (size_t tries = 0; tries < 200 && !culprit; tries++) {
            struct block *block = &blocks[pick(count)];
            if (block->live && !TRAILERS && is_nobodys(block->start + block->size, size))
                culprit = block;
        }
        if (culprit) {
            /* What is longer than a tag stays out of the tables. */
            is_free = false;
            assert_true(kheap_walk(rig.heap, find_free, culprit->start + culprit->size + 8));
            bool meets_span = (uintptr_t)(culprit->start + culprit->size) % 1024 == 0;
            scribble(culprit->start + culprit->size,
                     size > 8 && !is_free && !meets_span ? 8 : size);
            reported += survives();
        }
    }
    assert_true(TRAILERS || reported > (backend_is("slab") ? 5 : SEEDS / 8));
}

TEST(a_forged_link_is_named_and_the_heap_goes_on)
{
    for (size_t size = 48; size < 9000; size *= 5) {
        open_used_heap(1, MIB);
        size_t first = count;
        for (size_t more = 0; more < (size < 1000 ? 100 : 6); more++)
            assert_true(take(size));
        if (backend_is("slab") && size < 1000)
            continue; /* its objects hold no links */
        struct block *victim = &blocks[count - 4];
        give(victim);
        give(&blocks[first + (size < 1000 ? 4 : 0)]);
        void *forged = decoy;
        memcpy(victim->start, &forged, sizeof forged);
        if (kheap_check(rig.heap))
            continue; /* it has been merged */
        while (!rig.faults && take(size))
            continue;
        assert_true(rig.faults == 1 && rig.fault.kind == KHEAP_FAULT_CORRUPTION);
        assert_ptr_equal(rig.fault.address, victim->start);
        assert_true(survives() && take(size) && !kheap_check(rig.heap));
    }
}

/* A span that becomes sparse is linked in after the front of its ring. Each span in turn is the one
 * whose header has been overwritten, so that one of them lies just there. */
TEST(a_span_is_never_linked_through_a_damaged_neighbour)
{
    if (!backend_is("hybrid") || TRAILERS)
        return; /* only hybrid has spans, and the test knows their layout without trailers */
    enum { SLOT = 128, SLOTS = 1500 };
    static char *slots[SLOTS];
    size_t damaged = 0;
    for (size_t victim = SLOTS / 2; victim < SLOTS - 300; victim += 50) {
        kheap_t *heap = open_heap(MIB, 1);
        for (size_t i = 0; i < SLOTS; i++)
            slots[i] = memset(kheap_alloc(heap, SLOT), 1, SLOT);
        kheap_free(heap, slots[victim]);
        kheap_free(heap, slots[300]);
        rig_flush();

        /* The header is at the first KiB boundary below the victim that no slot has filled. */
        char *header = slots[victim] - 1 - (uintptr_t)(slots[victim] - 1) % KIB;
        while (!memcmp(header + 16, "\1\1\1\1\1\1\1\1", 8))
            header -= KIB;
        memset(header, 0x41, 32);
        for (size_t i = 301; i < 500; i++) {
            kheap_free(heap, slots[i]);
            rig_flush();
        }
        damaged += !kheap_check(heap);
        rig.faults = 0;
    }
    assert_true(damaged > 0);
}

TEST(a_second_free_is_known_though_the_link_is_gone)
{
    open_used_heap(2, MIB);
    for (size_t more = 0; more < 100; more++)
        assert_true(take(48));
    struct block *victim = &blocks[count - 3];
    give(victim);
    memset(victim->start, 0x41, sizeof(void *));
    kheap_free(rig.heap, victim->start);
    assert_true(rig.faults == 1 && rig.fault.address == victim->start);
    rig.faults = 0;
}

/* The block is a slot, on a span's list or a cache's, or a tagged block in a cache or merged. */
TEST(a_second_free_is_known_though_the_block_was_cleared)
{
    for (size_t size = 48; size < 3000; size *= 40)
        for (size_t earlier = 1; earlier < 200; earlier = earlier * 5) {
            kheap_t *heap = open_heap(MIB, 3);
            for (size_t turn = 0; turn < 3 && size > 48; turn++) /* so that it is cached */
                kheap_free(heap, alloc_filled(size, 1));
            char *first = alloc_filled(size, 1), *last = NULL;
            for (size_t more = 0; more < earlier; more++)
                last = alloc_filled(size, 1);
            kheap_free(heap, memset(last, 0, size));
            kheap_free(heap, memset(last, 0, size));
            assert_true(rig.faults == 1 && rig.fault.address == last);
            kheap_flush_cpu(heap);
            for (size_t more = 0; more < 100; more++)
                alloc_filled(2000, 2);
            assert_filled(first, size, 1);
            rig.faults = 0;
        }
}

/* The same calls in the same memory leave other bytes there. */
TEST(the_secret_is_in_the_seals)
{
    static char seen[2][64 * KIB];
    size_t first = 0;
    for (uint64_t secret = 0; secret < 2; secret++) {
        kheap_t *heap = open_heap(sizeof *seen, secret << 40);
        char *block = kheap_alloc(heap, 2000);
        first = (size_t)(block - rig.memory) - 8;
        assert_true(kheap_alloc(heap, 2000) && kheap_alloc(heap, 2000));
        kheap_free(heap, block);
        memcpy(seen[secret], rig.memory, sizeof *seen);
    }
    assert_true(memcmp(seen[0] + first, seen[1] + first, sizeof *seen - first) != 0);
}

SUITE(CASE(a_span_is_never_linked_through_a_damaged_neighbour),
      CASE(a_write_after_free_is_a_fault_before_it_is_followed),
      CASE(an_overflow_into_a_tag_is_a_fault_before_it_is_followed),
      CASE(a_forged_link_is_named_and_the_heap_goes_on),
      CASE(a_second_free_is_known_though_the_link_is_gone), CASE(the_secret_is_in_the_seals),
      CASE(a_second_free_is_known_though_the_block_was_cleared))
