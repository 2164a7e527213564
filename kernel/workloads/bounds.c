/* Measures the calls that docs/time-bounds.md gives a bound for, in heaps that are arranged to make
 * them slow. Each line of output ends with a count of instructions. This file has the cases that
 * are set up on purpose, and common/hostile.c searches at random. */
#include <kheap_pages.h>

#include "common/costs.h"
#include "common/hostile.h"
#include "common/random.h"
#include "console.h"
#include "memory.h"
#include "workload.h"

#define ARENA_SIZE_MIN ((size_t)40 << 20)
#define HOSTILE_ARENA_MIN ((size_t)112 << 20)
#define HEAP_SIZE ((size_t)4 << 20)
#define BLOCKS_MAX ((size_t)1 << 18)
#define REGIONS 500
#define RUNS 4096

static char *arena;
static void **blocks;
static kheap_t *heap;
static struct costs costs;
static uint64_t random = 1;

static void start_counting(void)
{
    __builtin_memset(&costs, 0, sizeof costs);
}

static void *counted_alloc(size_t size)
{
    void *block;
    COSTS_MEASURE(&costs, block = kheap_alloc(heap, size));
    return block;
}

static void counted_free(void *block)
{
    COSTS_MEASURE(&costs, kheap_free(heap, block));
}

static void open_heap(size_t size)
{
    if (heap && !kheap_check(heap))
        panic("kheap_check finds the heap damaged");
    heap = kheap_create(arena, size, NULL);
}

/* Measures a loop that allocates and frees five small blocks, once it has warmed up. The result is
 * the worst mean among 100 random choices of the sizes. */
static void loop_over_five_sizes(void)
{
    uint64_t worst_mean = 0;
    for (size_t trial = 0; trial < 100; trial++) {
        size_t sizes[5];
        for (size_t i = 0; i < 5; i++)
            sizes[i] = 1 + random_below(&random, 1000);
        open_heap(HEAP_SIZE);
        for (size_t turn = 0; turn < 200; turn++) {
            if (turn == 100)
                start_counting();
            for (size_t i = 0; i < 5; i++)
                blocks[i] = counted_alloc(sizes[i]);
            for (size_t i = 0; i < 5; i++)
                counted_free(blocks[i]);
        }
        worst_mean = costs_mean(&costs) > worst_mean ? costs_mean(&costs) : worst_mean;
    }
    print("A loop over five small sizes, mean: %lu.%lu\n", worst_mean / 10, worst_mean % 10);
}

/* The main loop sets handler_size to make the timer's handler allocate that many bytes, and the
 * handler clears it. */
static volatile size_t handler_size, ticks;

static void ask_in_handler(void)
{
    if (handler_size)
        kheap_free(heap, counted_alloc(handler_size));
    handler_size = 0;
    ticks++;
}

/* Fills the heap with blocks of up to `most` bytes, and frees all but one in `period` at random. */
static void leave_survivors(size_t most, size_t period)
{
    size_t count = 0;
    while (count < BLOCKS_MAX &&
           (blocks[count] = kheap_alloc(heap, 1 + random_below(&random, most))))
        count++;
    for (size_t left = count; left > count / period; left--) {
        void **block = &blocks[random_below(&random, left)];
        kheap_free(heap, *block);
        *block = blocks[left - 1];
    }
}

/* Measures an allocation that finds no room in a fragmented heap, and so tries to take idle memory
 * back. A timer handler makes the request while the main loop is busy calling the heap. */
static void fail_in_handler(uint64_t period)
{
    start_counting();
    for (size_t most = 16; most <= 4096; most *= 4)
        for (size_t survivors = 2; survivors <= 2000; survivors *= 10) {
            open_heap(HEAP_SIZE / 4);
            leave_survivors(most, survivors);
            for (size_t turn = 0; turn < 4; turn++) {
                handler_size = HEAP_SIZE >> (turn % 2 * 3);
                if (!KHEAP_SMP)
                    ask_in_handler();
                timer_start(period, ask_in_handler);
                while (handler_size)
                    kheap_free(heap, kheap_alloc(heap, 40));
                timer_stop();
            }
        }
    print("An allocation that takes memory back, worst: %lu\n", costs.worst);
}

/* Measures a free when the heap has to find the block's region among hundreds. */
static void free_among_regions(size_t size)
{
    open_heap(256 << 10);
    for (size_t region = 1; region <= REGIONS; region++)
        kheap_add_region(heap, arena + (region + 3) * (72 << 10), 16 << 10);
    size_t count = 0;
    while (count < BLOCKS_MAX && (blocks[count] = kheap_alloc(heap, size)))
        count++;
    start_counting();
    for (size_t i = 0; i < 20000; i++) {
        void **block = &blocks[random_below(&random, count)];
        counted_free(*block);
        *block = kheap_alloc(heap, size);
    }
    print("A free of %zu bytes among %d regions, mean: %lu\n", size, REGIONS,
          costs_mean(&costs) / 10);
}

/* Measures the page allocator when its free memory is in thousands of separate runs of pages. */
static void pages_among_runs(void)
{
    kheap_pages_t pages = {0};
    start_counting();
    for (size_t run = 0; run < RUNS; run++)
        COSTS_MEASURE(&costs,
                      kheap_pages_add(&pages, arena + 2 * run * KHEAP_PAGE_SIZE, KHEAP_PAGE_SIZE));
    for (size_t turn = 0; turn < 500; turn++) {
        char *page = arena + (2 * random_below(&random, RUNS) + 1) * KHEAP_PAGE_SIZE;
        COSTS_MEASURE(&costs, kheap_pages_add(&pages, page, KHEAP_PAGE_SIZE));
        COSTS_MEASURE(&costs, kheap_pages_alloc(&pages, (size_t)2 * KHEAP_PAGE_SIZE,
                                                (size_t)KHEAP_PAGE_SIZE << turn % 2));
    }
    print("A call of kheap_pages among %d runs, mean: %lu\n", RUNS, costs_mean(&costs) / 10);
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    (void)boot_hart;
    if (!costs_are_counted())
        panic("this workload counts instructions: use ICOUNT=1");
    blocks = memory_demand(BLOCKS_MAX * sizeof *blocks, "their blocks");
    size_t arena_size = memory_largest() < ARENA_SIZE_MIN ? ARENA_SIZE_MIN : memory_largest();
    arena = memory_demand(arena_size, "the heaps");
    loop_over_five_sizes();
    fail_in_handler(machine->timebase / 100000);
    free_among_regions(64);
    free_among_regions(3000);
    open_heap(HEAP_SIZE);
    pages_among_runs();
    if (arena_size >= HOSTILE_ARENA_MIN)
        hostile_run(arena, arena_size, blocks, BLOCKS_MAX);
    else
        print("The search for the dearest calls is left out: it needs MEM=128M\n");
}
