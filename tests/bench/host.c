/* The host's side of `make bench`. Built with USE_LIBC, it measures whichever malloc is linked.
 *
 *   time PACKED BYTES   nanoseconds a call, replaying in a heap of that size: the best of 9 passes
 *   fit PACKED BYTES    the smallest heap, up to that size, that replays the trace, to within 0.1%
 *   grow PACKED BYTES   what a heap of 32 KiB grows to, if it gets just what it asks for, adjoining
 *   churn THREADS       million calls a second, of private churn on each thread
 *   pass 2              the same, of one thread that allocates and another that frees
 *
 * With NATURAL in the environment, blocks are aligned as by Linux's kmalloc. With SCATTER, no
 * grant adjoins another. */
#define _DEFAULT_SOURCE
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <kheap.h>

#include "bench_port.h"
#include "workloads/common/packed_trace.h"
#include "workloads/common/random.h"

#define CHURN_STEPS 20000000
#define PASS_STEPS 2000000
#define CHURN_SLOTS 1024
#define CHURN_HEAP ((size_t)64 << 20)
#define TRACE_BYTES_MAX ((size_t)256 << 20)

#ifdef USE_LIBC
#define open_heap(memory, size) ((void)(memory), true)
#define take(size) malloc(size)
#define take_aligned(size, align) aligned_alloc(align, size)
#define resize(block, size) realloc(block, size)
#define give(block) free(block)
#else
static kheap_t *heap;
#define open_heap(memory, size) (heap = kheap_create(memory, size, NULL))
#define take_aligned(size, align) kheap_alloc_aligned(heap, size, align)
#define take(size) kheap_alloc(heap, size)
#define resize(block, size) kheap_realloc(heap, block, size)
#define give(block) kheap_free(heap, block)
#endif

_Thread_local unsigned bench_cpu;

static bool natural;

static double seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

/* Writes to each new block, as a program would. False if the heap runs out. */
static bool replay(const struct trace *trace, char **slots)
{
    for (const uint64_t *op = trace->op; op < trace->op + trace->count; op++) {
        char **slot = &slots[op_slot(*op)];
        if (op_kind(*op) == OP_FREE) {
            give(*slot);
            *slot = NULL;
            continue;
        }
        size_t size = op_size(*op) + !op_size(*op);
        size_t align = natural ? natural_alignment(size) : 0;
        if (op_kind(*op) == OP_ALLOC)
            *slot = align ? take_aligned(size, align) : take(size);
        else
            *slot = resize(*slot, size);
        if (!*slot)
            return false;
        **slot = 1;
    }
    return true;
}

static double time_trace(const struct trace *trace, char **slots, void *memory, size_t size)
{
    double best = 1e9;
    for (int pass = 0; pass < 9; pass++) {
        bool opened = open_heap(memory, size);
        double start = seconds();
        if (!opened || !replay(trace, slots))
            return 0;
        double spent = seconds() - start;
        best = spent < best ? spent : best;
    }
    (void)size;
    return best * 1e9 / (double)trace->count;
}

static double fit_trace(const struct trace *trace, char **slots, void *memory, size_t works)
{
    for (size_t fails = 0; works - fails > works / 1000 + 64;) {
        size_t middle = (fails + works) / 32 * 16;
        memset(slots, 0, trace->slots * sizeof *slots);
        *(open_heap(memory, middle) && replay(trace, slots) ? &works : &fails) = middle;
    }
    return (double)works;
}

#ifdef USE_LIBC
#define grow_trace fit_trace
#else
static size_t grants, skipped;

static void *bump(void *top, size_t needed, size_t *granted)
{
    size_t gap = getenv("SCATTER") ? gap_before_grant(grants++) : 0;
    skipped += gap;
    *(char **)top += gap + (*granted = needed);
    return *(char **)top - needed;
}

static double grow_trace(const struct trace *trace, char **slots, void *memory, size_t size)
{
    char *top = (char *)memory + (32 << 10);
    heap = kheap_create(memory, 32 << 10, &(kheap_config_t){.context = &top, .grow = bump});
    bool fits = replay(trace, slots) && top <= (char *)memory + size;
    return fits ? (double)((size_t)(top - (char *)memory) - skipped) : 0;
}
#endif

/* Thread 0 fills one half of the tray while thread 1 frees the other. */
static void *pass(void *number)
{
    static char *tray[2][CHURN_SLOTS];
    static atomic_size_t turns[2 * 16];
    uint64_t random = bench_cpu = (unsigned)(uintptr_t)number;
    atomic_size_t *own = &turns[(size_t)16 * bench_cpu], *other = &turns[(size_t)16 * !bench_cpu];
    for (size_t turn = 0; turn < PASS_STEPS / CHURN_SLOTS; turn++, ++*own) {
        while (*other + (size_t)2 * !bench_cpu <= turn)
            continue;
        for (char **slot = tray[turn % 2]; slot < tray[turn % 2] + CHURN_SLOTS; slot++)
            if (bench_cpu)
                give(*slot);
            else
                *(*slot = take(1 + random_below(&random, 512))) = 1;
    }
    return NULL;
}

static void *churn(void *number)
{
    uint64_t random = bench_cpu = (unsigned)(uintptr_t)number;
    char *held[CHURN_SLOTS] = {0};
    for (size_t step = 0; step < CHURN_STEPS; step++) {
        char **slot = &held[random_below(&random, CHURN_SLOTS)];
        give(*slot);
        *slot = take(1 + random_below(&random, 512));
        **slot = 1;
    }
    return NULL;
}

static double time_threads(void *(*work)(void *), size_t count, void *memory)
{
    pthread_t threads[KHEAP_MAX_CPUS];
    if (count > KHEAP_MAX_CPUS || !open_heap(memory, CHURN_HEAP))
        return 0;
    double start = seconds();
    for (uintptr_t i = 0; i < count; i++)
        pthread_create(&threads[i], NULL, work, (void *)i);
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    return 2.0 * (work == pass ? PASS_STEPS : CHURN_STEPS * (double)count) / (seconds() - start) /
           1e6;
}

int main(int argc, char **argv)
{
    size_t number = strtoull(argv[argc - 1], NULL, 10);
    void *memory = aligned_alloc(1 << 21, ((argc == 3 ? CHURN_HEAP : number) | 0x1fffff) + 1);
    struct trace *trace = malloc(TRACE_BYTES_MAX);
    FILE *file = argc == 4 ? fopen(argv[2], "rb") : NULL;
    double result = 0;
    if (argc == 3) {
        result = time_threads(strcmp(argv[1], "pass") != 0 ? churn : pass, number, memory);
    } else if (file && fread(trace, 1, TRACE_BYTES_MAX, file) > sizeof *trace) {
        char **slots = calloc(trace->slots, sizeof *slots);
        natural = getenv("NATURAL");
        if (!strcmp(argv[1], "time"))
            result = time_trace(trace, slots, memory, number);
        else if (!strcmp(argv[1], "fit"))
            result = fit_trace(trace, slots, memory, number);
        else
            result = grow_trace(trace, slots, memory, number);
        free(slots);
    }
    if (file)
        fclose(file);
    free(trace);
    free(memory);
    printf("%f\n", result);
    return result == 0;
}
