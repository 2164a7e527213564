/* Searches for the heap's most expensive calls. It builds one heap after another in the same arena,
 * each fed with memory in a different way, and repeatedly fills and drains it with random blocks.
 * Every call is timed, and the worst of each kind is printed. */
#include "hostile.h"

#include "console.h"
#include "costs.h"
#include "heap.h"
#include "options.h"
#include "random.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define PAGE ((size_t)KHEAP_PAGE_SIZE)
#define ARENA_PAGES_MAX (272 * MIB / PAGE)
#define REGIONS 64

/* A feed is how the `grow` hook answers. FIXED has no hook, and ADJOINING grants the pages that
 * follow the previous grant. BUDDY grants a power of two of pages at a random multiple of that
 * size, and SINGLE_PAGES grants one random page, refusing any larger request. */
enum feed { FIXED, ADJOINING, BUDDY, SINGLE_PAGES };

static struct {
    char *arena;
    size_t arena_size;
    void **blocks; /* the `count` blocks that are live */
    size_t blocks_max, count;
    kheap_t *heap;
    uint64_t random;

    enum feed feed;
    size_t keep_free;
    bool release_pages;
    size_t budget, next_page; /* bytes left to grant; the page that ADJOINING grants next */
    uint64_t in_hook;         /* the instructions that the current call has spent in the hooks */
    bool page_is_granted[ARENA_PAGES_MAX];

    uint64_t worst_alloc, worst_free, worst_no_wait, worst_among_grants, longest_off;
} run;

static size_t below(size_t limit)
{
    return random_below(&run.random, limit);
}

/* Marks the pages as granted. Returns false if any is granted already, or is outside the arena. */
static bool take_pages(size_t first, size_t count)
{
    for (size_t page = first; page < first + count; page++)
        if (page >= run.arena_size / PAGE || run.page_is_granted[page])
            return false;
    __builtin_memset(run.page_is_granted + first, true, count);
    return true;
}

static void *grow(void *context, size_t needed, size_t *granted)
{
    (void)context;
    uint64_t before = instructions_retired();
    size_t count = needed / PAGE;
    /* Adding the lowest set bit until only one bit is left rounds up to a power of two. */
    while (run.feed == BUDDY && count & (count - 1))
        count += count & -count;
    bool may_grant = count * PAGE <= run.budget && (run.feed != SINGLE_PAGES || count == 1);
    char *memory = NULL;
    for (int tries = 0; may_grant && !memory && tries < 100; tries++) {
        size_t first =
            run.feed == ADJOINING ? run.next_page : below(run.arena_size / PAGE) / count * count;
        memory = take_pages(first, count) ? run.arena + first * PAGE : NULL;
    }
    *granted = memory ? count * PAGE : 0;
    run.budget -= *granted;
    run.next_page += *granted / PAGE;
    run.in_hook += instructions_retired() - before;
    return memory;
}

static void release(void *context, void *memory, size_t size)
{
    (void)context;
    uint64_t before = instructions_retired();
    __builtin_memset(run.page_is_granted + (size_t)((char *)memory - run.arena) / PAGE, 0,
                     size / PAGE);
    run.budget += size;
    run.in_hook += instructions_retired() - before;
}

/* Checks the previous heap, and replaces it with a new one of `size` bytes, which may grow by
 * `budget` bytes. */
static void open_heap(size_t size, enum feed feed, size_t budget)
{
    if (run.heap && !kheap_check(run.heap))
        panic("kheap_check finds the heap damaged");
    __builtin_memset(run.page_is_granted, 0, sizeof run.page_is_granted);
    run.next_page = size / PAGE;
    take_pages(0, run.next_page);
    run.feed = feed;
    run.budget = budget;
    run.count = 0;
    kheap_config_t config = {.grow = feed == FIXED ? NULL : grow,
                             .release = release,
                             .on_fault = heap_report_fault,
                             .release_pages = run.release_pages,
                             .keep_free = run.keep_free};
    run.heap = kheap_create(run.arena, size, &config);
}

/* Makes this hart pass for another CPU, so that one hart can use three CPUs' caches in turn. That
 * is safe because its interrupts are off. */
static void become_cpu(size_t cpu)
{
    __asm__ volatile("mv tp, %0" ::"r"(KHEAP_SMP ? cpu : 0));
}

static uint64_t start_call(void)
{
#ifdef PORT_IS_TIMED
    port_times.depth = port_times.longest = 0;
#endif
    run.in_hook = 0;
    return instructions_retired();
}

/* Raises `*worst` to the cost of the call that has just ended, not counting its time in the
 * hooks. */
static void note_cost(uint64_t *worst, uint64_t cost)
{
    *worst = cost - run.in_hook > *worst ? cost - run.in_hook : *worst;
#ifdef PORT_IS_TIMED
    run.longest_off = port_times.longest > run.longest_off ? port_times.longest : run.longest_off;
#endif
}

/* Allocates and times one block, and returns false if there is no room. One call in eight first
 * tries with KHEAP_NO_WAIT, as an interrupt handler would. */
static bool alloc_block(size_t size, size_t align)
{
    void *block = NULL;
    if (!below(8)) {
        uint64_t before = start_call();
        block = kheap_alloc_with(run.heap, size, align, KHEAP_NO_WAIT);
        note_cost(run.feed > ADJOINING ? &run.worst_among_grants : &run.worst_no_wait,
                  instructions_retired() - before);
    }
    if (!block) {
        uint64_t before = start_call();
        block = kheap_alloc_aligned(run.heap, size, align);
        note_cost(&run.worst_alloc, instructions_retired() - before);
    }
    if (block)
        run.blocks[run.count++] = block;
    return block;
}

static void free_random_block(void)
{
    void **slot = &run.blocks[below(run.count)], *block = *slot;
    *slot = run.blocks[--run.count];
    uint64_t before = start_call();
    kheap_free(run.heap, block);
    note_cost(&run.worst_free, instructions_retired() - before);
}

/* Allocates a block of a random size. Most have up to `most` bytes, a few have up to eight times
 * that, and one in eight has an alignment from 32 bytes to a page, as kernels ask for. */
static bool alloc_random_block(size_t most)
{
    size_t dice = below(32), align = (size_t)32 << below(8);
    if (dice < 4)
        return alloc_block(align * (1 + below(dice ? 3 : 12)) - below(2) * below(align), align);
    return alloc_block(1 + below(dice == 4 ? 8 * most : most), KHEAP_ALIGNMENT);
}

/* Fills the heap to `live` blocks, or as far as it goes. Then it replaces random blocks for a
 * while, and at last frees at least half of them. */
static void surge(size_t live, size_t most)
{
    for (size_t refusals = 0; run.count < live && run.count < run.blocks_max && refusals < 40;) {
        if (!below(500))
            become_cpu(below(3));
        if (!alloc_random_block(most))
            refusals++;
    }
    for (size_t turn = 0; turn < 3000 && run.count; turn++) {
        if (!below(50))
            become_cpu(below(3));
        free_random_block();
        alloc_random_block(most);
    }
    for (size_t survivors = run.count / (2 + below(40)); run.count > survivors;)
        free_random_block();
    become_cpu(0);
}

static void report(const char *heaps)
{
    print("An allocation %s, worst: %lu\n", heaps, run.worst_alloc);
    print("A free %s, worst: %lu\n", heaps, run.worst_free);
    run.worst_alloc = run.worst_free = 0;
}

/* These heaps have room for every request, so none has to take idle memory back. Their regions lie
 * close together at first, and then far apart. */
static void with_room(void)
{
    for (size_t stride = 132 * KIB; stride < 2 * MIB; stride *= 12)
        for (size_t most = 64; most <= 4096; most *= 4) {
            open_heap(256 * KIB, FIXED, 0);
            for (size_t region = 2; region <= REGIONS; region++)
                kheap_add_region(run.heap, run.arena + region * stride, 128 * KIB);
            for (size_t turn = 0; turn < 3; turn++)
                surge(4 * MIB / (most + 1500), most);
        }
    report("with room");
}

static void when_full(void)
{
    for (size_t size = 256 * KIB; size <= 4 * MIB; size *= 4) {
        open_heap(size, FIXED, 0);
        for (size_t turn = 0; turn < 12; turn++)
            surge(SIZE_MAX, (size_t)16 << below(9));
    }
    report("in a full heap");
}

static void growing(enum feed feed, size_t budget, const char *heaps)
{
    open_heap(32 * KIB, feed, budget);
    for (size_t turn = 0; turn < 3; turn++)
        surge(SIZE_MAX, feed == SINGLE_PAGES ? 256 : 2048 >> turn);
    report(heaps);
}

/* These heaps give memory back as blocks are freed. The cost of kheap_trim is not reported, because
 * it has no bound as a whole, only for each of its steps. */
static void giving_back(void)
{
    uint64_t worst_trim = 0;
    run.keep_free = 64 * KIB;
    for (size_t turn = 0; turn < 4; turn++) {
        run.release_pages = turn % 2;
        open_heap(32 * KIB, turn < 2 ? BUDDY : ADJOINING, 8 * MIB);
        surge(SIZE_MAX, 32 * KIB);
        surge(SIZE_MAX, 1024);
        uint64_t before = start_call();
        kheap_trim(run.heap);
        note_cost(&worst_trim, instructions_retired() - before);
        surge(SIZE_MAX, 8 * KIB);
        while (run.count)
            free_random_block();
    }
    report("with keep_free");
}

void hostile_run(char *arena, size_t arena_size, void **blocks, size_t blocks_max)
{
    run.arena = arena;
    run.arena_size = arena_size < ARENA_PAGES_MAX * PAGE ? arena_size : ARENA_PAGES_MAX * PAGE;
    run.blocks = blocks;
    run.blocks_max = blocks_max;
    run.random = option_number("seed", 1, 0, SIZE_MAX);
    with_room();
    when_full();
    growing(ADJOINING, run.arena_size, "with adjoining grants");
    growing(BUDDY, 64 * MIB, "with 64 MiB of buddy grants");
    growing(SINGLE_PAGES, 16 * MIB, "with 16 MiB of single pages");
    giving_back();
    open_heap(32 * KIB, FIXED, 0);
    print("An allocation that does not wait, worst: %lu\n", run.worst_no_wait);
    print("An allocation that may open a freed grant at once, worst: %lu\n",
          run.worst_among_grants);
    if (run.longest_off)
        print("A stretch with interrupts off, worst: %lu\n", run.longest_off);
}
