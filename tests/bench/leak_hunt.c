/* For `make bench`, with KHEAP_SCAN and KHEAP_EVENTS.
 *
 *   events COUNT   prints a log of that many events, from 64 call stacks, with a slow leak
 *   scan BYTES     nanoseconds a block, to scan a full heap that is one list in random order */
#define _DEFAULT_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include <kheap_log.h>
#include <kheap_scan.h>

#include "workloads/common/random.h"

#define SLOTS 20000
#define LEAK_PERIOD 100
#define NODE_SIZE 48
#define HEAP_BYTES_MAX ((size_t)128 << 20)

static char memory[HEAP_BYTES_MAX];
static void *blocks[HEAP_BYTES_MAX / NODE_SIZE];
static kheap_t *heap;
static uint64_t state = 1;

static void put(void *file, const char *text, size_t length)
{
    fwrite(text, 1, length, file);
}

static uint64_t nanoseconds(void *context)
{
    (void)context;
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

/* Each path down is another stack. The volatile keeps the two calls apart. */
__attribute__((noinline)) static void *allocate_by(size_t path, size_t size)
{
    void *volatile block;
    if (path < 2)
        block = kheap_alloc(heap, size);
    else if (path % 2)
        block = allocate_by(path / 2, size + 1);
    else
        return allocate_by(path / 2, size);
    return block;
}

static void log_events(size_t count)
{
    heap = kheap_create(memory, sizeof memory, &(kheap_config_t){.clock = nanoseconds});
    kheap_log_begin(heap, 1000000000, put, stdout);
    for (size_t logged = 0; logged < count; logged += kheap_log_events(heap, put, stdout)) {
        void **slot = &blocks[random_below(&state, SLOTS)];
        if (!random_below(&state, LEAK_PERIOD)) {
            kheap_alloc(heap, 72);
        } else if (*slot) {
            kheap_free(heap, *slot);
            *slot = NULL;
        } else {
            *slot = allocate_by(64 + random_below(&state, 64), 8 + random_below(&state, 500));
        }
    }
    kheap_log_end(heap, put, stdout);
}

static int time_scan(size_t bytes)
{
    heap = kheap_create(memory, bytes < sizeof memory ? bytes : sizeof memory, NULL);
    size_t count = 0;
    for (void *block; heap && (block = kheap_alloc(heap, NODE_SIZE)); count++) {
        size_t place = random_below(&state, count + 1);
        blocks[count] = blocks[place];
        blocks[place] = block;
    }
    for (size_t i = 1; i < count; i++)
        *(char **)blocks[i - 1] = (char *)blocks[i] + NODE_SIZE / 2;

    uint64_t start = nanoseconds(NULL);
    if (!count || kheap_scan(heap, &(kheap_root_t){blocks, blocks + 1}, 1, NULL, 0))
        return 1;
    printf("%zu %f\n", count, (double)(nanoseconds(NULL) - start) / (double)count);
    return 0;
}

int main(int count, char **words)
{
    if (count != 3)
        return 2;
    size_t number = strtoul(words[2], NULL, 10);
    if (strcmp(words[1], "events") != 0)
        return time_scan(number);
    log_events(number);
    return 0;
}
