/* How full a heap can stay for long. Random blocks are replaced until 30 times the live bytes have
 * passed, and at most 1 in 100 long requests may be refused.
 *
 * Prints a line for each mix of sizes: its name, the percentage that can stay live in each kind of
 * heap, and the percentage of calls that took the lock in the growing one. */
#include <stdio.h>
#include <stdlib.h>

#include <kheap.h>

#include "bench_port.h"
#include "workloads/common/random.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define ARENA_SIZE (16 * MIB)
#define FIRST_SIZE (32 * KIB)
#define LONG_SIZE (4 * KIB)
#define TURNOVERS 30
#define TURNOVERS_PER_PHASE 3

_Thread_local unsigned bench_cpu;

struct block {
    size_t size, align;
    void *start;
};

static char *arena, *top;
static struct block *live;
static uint64_t seed;
static size_t calls;

/* As a kernel's structs are. */
static const size_t usual_sizes[] = {24, 48, 64, 96, 136, 192, 256, 680};

static bool by_chance(size_t percent)
{
    return random_below(&seed, 100) < percent;
}

static struct block plain(size_t size)
{
    return (struct block){size, KHEAP_ALIGNMENT, NULL};
}

static struct block any_size(size_t phase)
{
    (void)phase;
    return plain(by_chance(4) ? LONG_SIZE : 16 + random_below(&seed, 500));
}

static struct block with_dma(size_t phase)
{
    (void)phase;
    if (by_chance(80))
        return plain(16 + random_below(&seed, 500));
    return by_chance(20) ? (struct block){LONG_SIZE, LONG_SIZE, NULL}
                         : (struct block){64 + 64 * random_below(&seed, 24), 64, NULL};
}

static struct block few_sizes(size_t phase)
{
    (void)phase;
    if (by_chance(1))
        return plain(2 * LONG_SIZE);
    return plain(by_chance(5) ? 1536 : usual_sizes[random_below(&seed, 8)]);
}

/* Two sizes at a time. */
static struct block in_phases(size_t phase)
{
    return plain(by_chance(2) ? LONG_SIZE : usual_sizes[(3 * phase + random_below(&seed, 2)) % 8]);
}

typedef struct block mix_fn(size_t phase);

static bool keeps_up(kheap_t *heap, mix_fn *mix, size_t target)
{
    size_t count = 0, bytes = 0, long_requests = 0, refusals = 0;
    seed = calls = 0;
    for (size_t passed = 0; passed < TURNOVERS * target; calls++) {
        if (bytes > target) {
            struct block *gone = &live[random_below(&seed, count)];
            kheap_free(heap, gone->start);
            bytes -= gone->size;
            *gone = live[--count];
            continue;
        }
        struct block block = mix(passed / target / TURNOVERS_PER_PHASE);
        passed += block.size;
        long_requests += block.size >= LONG_SIZE;
        if ((block.start = kheap_alloc_aligned(heap, block.size, block.align)))
            bytes += (live[count++] = block).size;
        else
            refusals++;
    }
    return 100 * refusals <= long_requests;
}

/* To within half a point. */
static double fill_of_fixed(mix_fn *mix, size_t size)
{
    size_t most = 0;
    for (size_t step = size / 2; step >= size / 256; step /= 2)
        if (keeps_up(kheap_create(arena, size, NULL), mix, most + step))
            most += step;
    return 100.0 * (double)most / (double)size;
}

static void *lengthen(void *context, size_t needed, size_t *granted)
{
    (void)context;
    if (needed > ARENA_SIZE - (size_t)(top - arena))
        return NULL;
    top += *granted = needed;
    return top - needed;
}

static void measure(const char *name, mix_fn *mix)
{
    printf("%s:", name);
    for (size_t size = 256 * KIB; size <= 4 * MIB; size *= 4)
        printf(" %f", fill_of_fixed(mix, size));
    top = arena + FIRST_SIZE;
    kheap_t *heap = kheap_create(arena, FIRST_SIZE, &(kheap_config_t){.grow = lengthen});
    if (!keeps_up(heap, mix, MIB))
        abort();
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    printf(" %f %f\n", 100.0 * MIB / (double)stats.total,
           100.0 * (double)stats.locks / (double)calls);
}

int main(void)
{
    arena = aligned_alloc(64 * KIB, ARENA_SIZE);
    live = calloc(4 * MIB / 16, sizeof *live);
    measure("any size", any_size);
    measure("with DMA", with_dma);
    measure("few sizes", few_sizes);
    measure("phases", in_phases);
    free(live);
    free(arena);
    return 0;
}
