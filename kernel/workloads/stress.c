/* The stress test of the ArceOS exercise, with a referee that checks every block. Each round
 * allocates 15 items of doubling sizes, and lists them in the outer vector, a Vec<Vec<u8>>. Then it
 * frees some, and moves the rest to the pool, a vector that is never freed. Rounds go on until
 * memory runs out. See docs/stress.md.
 *
 * The referee has next to no memory of its own. Its only list of the kept items is the pool, which
 * lies in the heap under test, so it keeps a checksum of the pool. */
#include "checker/checker.h"
#include "console.h"
#include "heap.h"
#include "journal.h"
#include "memory.h"
#include "options.h"
#include "recorder.h"
#include "common/account.h"
#include "common/referee.h"
#include "vector.h"
#include "workload.h"

#define ITEMS 15
#define SMALLEST_ITEM ((size_t)32)
#define KEEP_ODD 0x2aaa

/* The tables of CHECK=1 hold CHECKED_BLOCKS entries, plus one for every BYTES_PER_CHECKED_BLOCK of
 * memory. The default KEEP needs an entry for every 50 KB, and another for the hole beside it. */
#define CHECKED_BLOCKS 2048
#define BYTES_PER_CHECKED_BLOCK 16384

static const struct element_type BYTE = {1, 1};
static const struct element_type VECTOR = {sizeof(struct vector), _Alignof(struct vector)};

/* These index the blocks that a round deals with: first its items, then the buffers of the two
 * vectors, and last the old buffer of a vector that is growing. */
enum { OUTER = ITEMS, POOL, OUTGROWN, BLOCKS };

struct stress {
    kheap_t *heap;
    size_t keep, kept_per_round, round; /* bit k of `keep` is set if item k is kept */
    struct vector outer, pool;
    uint64_t pool_checksum;
    struct subject live[BLOCKS]; /* the size is 0 where there is no block */
};

static size_t item_size(size_t round, size_t item)
{
    return (SMALLEST_ITEM << item) + round;
}

static bool is_kept(const struct stress *stress, size_t item)
{
    return stress->keep >> item & 1;
}

static bool overlaps(const struct subject *block, const void *start, size_t size)
{
    uintptr_t a = (uintptr_t)block->start, b = (uintptr_t)start;
    return size && a < b + size && b < a + block->size;
}

static uint64_t checksum_with(uint64_t sum, const struct vector *item)
{
    return sum * 31 + (uintptr_t)item->data + (item->length << 32) + (item->capacity << 16);
}

/* Returns the number of the nth item that each round keeps, counting from 0. */
static size_t nth_kept(const struct stress *stress, size_t nth)
{
    for (size_t item = 0;; item++) {
        if (!is_kept(stress, item))
            continue;
        if (nth == 0)
            return item;
        nth--;
    }
}

/* Describes the item at `index` in the pool. */
static struct subject kept_item(const struct stress *stress, size_t index)
{
    const struct vector *kept = (const struct vector *)stress->pool.data + index;
    size_t item = nth_kept(stress, index % stress->kept_per_round);
    return (struct subject){
        "round", index / stress->kept_per_round, "kept item", item, kept->data, kept->length};
}

static void check_pool(const struct stress *stress)
{
    const struct vector *kept = stress->pool.data;
    uint64_t checksum = 0;
    for (size_t i = 0; i < stress->pool.length; i++)
        checksum = checksum_with(checksum, &kept[i]);
    struct subject pool = stress->live[POOL];
    pool.step = stress->round;
    if (checksum != stress->pool_checksum)
        referee_reject(&pool, "has been overwritten", 0);
}

/* Checks that a new block overlaps neither the other blocks of this round nor any kept item. */
static void check_no_overlap(const struct stress *stress, const struct subject *block)
{
    for (const struct subject *other = stress->live; other < stress->live + BLOCKS; other++)
        if (overlaps(block, other->start, other->size))
            referee_reject_pair(block, other, "overlaps the live block at 0x%zx",
                                (uintptr_t)other->start);

    const struct vector *kept = stress->pool.data;
    for (size_t i = 0; i < stress->pool.length; i++) {
        if (!overlaps(block, kept[i].data, kept[i].length))
            continue;
        check_pool(stress); /* if the pool is damaged, report that and not a false overlap */
        struct subject other = kept_item(stress, i);
        referee_reject_pair(block, &other, "overlaps an item kept from round %zu", other.step);
    }
}

/* Checks the item's entry in the outer vector, and all its bytes. */
static void check_item(const struct stress *stress, size_t item)
{
    const struct subject *block = &stress->live[item];
    const struct vector *entry = (const struct vector *)stress->outer.data + item;
    if (entry->data != block->start || entry->length != block->size ||
        entry->capacity != block->size)
        referee_reject(&stress->live[OUTER], "has been overwritten at element %zu", item);
    referee_check_bytes(block, 0, block->size, (uint8_t)stress->round);
}

/* Allocates the buffer of an item or a vector, and checks it before anything is written to it. A
 * vector's earlier buffer becomes the OUTGROWN one. */
static void *take_block(struct stress *stress, size_t index, size_t count, struct element_type type)
{
    void *data = kheap_alloc_aligned(stress->heap, count * type.size, type.align);
    if (!data)
        return NULL;
    journal_alloc((struct journal_block){stress->round, index, data, count * type.size});
    const char *name = index < ITEMS ? "item" : index == OUTER ? "outer vector of" : "pool of";
    struct subject block = {"round", stress->round,    name, index < ITEMS ? index : count,
                            data,    count * type.size};
    referee_check_place(&block, type.align);
    check_no_overlap(stress, &block);
    stress->live[OUTGROWN] = stress->live[index];
    stress->live[index] = block;
    return data;
}

static void free_block(struct stress *stress, size_t index)
{
    struct subject *block = &stress->live[index];
    journal_free((struct journal_block){stress->round, index, block->start, block->size});
    kheap_free(stress->heap, (void *)block->start);
    block->size = 0;
}

/* Makes room for `more` elements. ArceOS has no realloc, so Rust allocates, copies and frees. */
static bool reserve(struct stress *stress, size_t index, struct vector *vector, size_t more)
{
    size_t capacity = vector_capacity_for(vector->capacity, vector->length + more, VECTOR);
    if (capacity == vector->capacity)
        return true;
    void *data = take_block(stress, index, capacity, VECTOR);
    if (!data)
        return false;
    if (vector->data) {
        __builtin_memcpy(data, vector->data, stress->live[OUTGROWN].size);
        free_block(stress, OUTGROWN);
    }
    *vector = (struct vector){data, capacity, vector->length};
    return true;
}

static bool push_item(struct stress *stress, size_t index)
{
    size_t size = item_size(stress->round, index);
    struct vector item = {take_block(stress, index, size, BYTE), size, size};
    if (!item.data)
        return false;
    __builtin_memset(item.data, (uint8_t)stress->round, size);
    if (!reserve(stress, OUTER, &stress->outer, 1))
        return false;
    ((struct vector *)stress->outer.data)[stress->outer.length++] = item;
    return true;
}

static bool append_kept(struct stress *stress)
{
    if (!reserve(stress, POOL, &stress->pool, stress->kept_per_round))
        return false;
    check_pool(stress);
    for (size_t item = 0; item < ITEMS; item++) {
        if (!is_kept(stress, item))
            continue;
        check_item(stress, item);
        struct vector *entry = (struct vector *)stress->pool.data + stress->pool.length++;
        *entry = ((struct vector *)stress->outer.data)[item];
        stress->pool_checksum = checksum_with(stress->pool_checksum, entry);
        stress->live[item].size = 0;
    }
    return true;
}

/* Runs one round. Returns false if memory runs out. */
static bool run_round(struct stress *stress)
{
    for (size_t item = 0; item < ITEMS; item++)
        if (!push_item(stress, item))
            return false;

    for (size_t item = ITEMS; item--;) {
        if (is_kept(stress, item))
            continue;
        check_item(stress, item);
        free_block(stress, item);
    }
    if (!append_kept(stress))
        return false;
    free_block(stress, OUTER);
    stress->outer = (struct vector){0};
    return true;
}

/* Checks the unfinished round and everything kept. Returns the bytes kept. */
static size_t check_survivors(const struct stress *stress)
{
    check_pool(stress);
    for (const struct subject *item = stress->live; item < stress->live + ITEMS; item++)
        referee_check_bytes(item, 0, item->size, (uint8_t)stress->round);

    size_t bytes = 0;
    for (size_t i = 0; i < stress->pool.length; i++) {
        struct subject item = kept_item(stress, i);
        item.step_name = "the last check, of round";
        referee_check_bytes(&item, 0, item.size, (uint8_t)item.step);
        bytes += item.size;
    }
    return bytes;
}

/* Returns how many rounds would fit in `memory` with no overhead at all. A round has two peaks:
 * when its last item is allocated, and when the pool is copied to a larger buffer. */
static size_t ideal_rounds(const struct stress *stress, size_t memory)
{
    size_t outer = 0, pool = 0, kept = 0;
    for (size_t length = 1; length <= ITEMS; length++)
        outer = vector_capacity_for(outer, length, VECTOR);
    for (size_t round = 0;; round++) {
        size_t freed = 0;
        for (size_t item = 0; item < ITEMS; item++) {
            if (is_kept(stress, item))
                kept += item_size(round, item);
            else
                freed += item_size(round, item);
        }
        size_t grown = vector_capacity_for(pool, (round + 1) * stress->kept_per_round, VECTOR);
        if (kept + freed + (outer + pool) * VECTOR.size > memory ||
            (grown != pool && kept + (outer + pool + grown) * VECTOR.size > memory))
            return round;
        pool = grown;
    }
}

static struct holdings holdings_of(const struct stress *stress, size_t kept_bytes)
{
    struct holdings holdings = {stress->pool.length, kept_bytes, 0};
    for (const struct subject *block = stress->live; block < stress->live + BLOCKS; block++) {
        if (block->size)
            holdings.blocks++;
        holdings.other_bytes += block->size;
    }
    return holdings;
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    (void)boot_hart;
    struct stress stress = {.keep = option_number("keep", KEEP_ODD, 1, (1 << ITEMS) - 1)};
    for (size_t item = 0; item < ITEMS; item++)
        stress.kept_per_round += is_kept(&stress, item);
    checker_start(machine, CHECKED_BLOCKS + memory_total() / BYTES_PER_CHECKED_BLOCK);
    checker_step("round", 0);
    journal_begin(machine, stress.keep);
    stress.heap = heap_start(HEAP_START_SIZE, (kheap_config_t){0});

    print("Running bumb tests...\n");
    for (;; stress.round++) {
        print("Indicator: %zu\n", stress.round);
        checker_step("round", stress.round);
        recorder_poll();
        if (!run_round(&stress))
            break;
    }
    journal_end();
    print("Bumb: NoMemory.\n");

    size_t bytes = check_survivors(&stress);
    heap_verify(stress.heap);
    print("Verified: %zu items, %zu bytes\n", stress.pool.length, bytes);
    size_t limit = ideal_rounds(&stress, memory_total());
    print("Rounds: %zu (limit %zu)\n", stress.round, limit);
    if (stress.round < limit)
        account_for_memory(stress.heap, holdings_of(&stress, bytes));
}
