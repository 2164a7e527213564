/* A user of KHEAP_POISON. With no argument it is correct; otherwise it commits the named mistake,
 * on the line that has that name as its comment. */
#undef NDEBUG
#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include <kheap_pages.h>

#include "../../kernel/workloads/common/random.h"

#define RAM_SIZE ((size_t)32 << 20)
#define THREADS 3

static kheap_pages_t pages;
static pthread_mutex_t pages_lock = PTHREAD_MUTEX_INITIALIZER;
static kheap_t *heap;
static bool scatters;
static _Thread_local unsigned cpu;

unsigned kheap_port_cpu(void)
{
    return cpu;
}

uintptr_t kheap_port_irq_save(void)
{
    return 0;
}

void kheap_port_irq_restore(uintptr_t state)
{
    (void)state;
}

static void *grow(void *context, size_t needed, size_t *granted)
{
    pthread_mutex_lock(&pages_lock);
    void *memory = kheap_pages_alloc(context, *granted = needed, scatters ? 16384 : 1);
    pthread_mutex_unlock(&pages_lock);
    return memory ? memset(memory, 1, needed) : NULL;
}

static void release(void *context, void *memory, size_t size)
{
    memset(memory, 2, size);
    pthread_mutex_lock(&pages_lock);
    kheap_pages_add(context, memory, size);
    pthread_mutex_unlock(&pages_lock);
}

static void count_live(void *count, void *start, size_t size, bool live)
{
    (void)start, (void)size;
    *(size_t *)count += live;
}

/* Every other block is left as it came, which must not make the heap's own work look undefined. */
static void *churn(void *number)
{
    uint64_t random = cpu = (unsigned)(uintptr_t)number;
    char *blocks[40] = {0};
    size_t sizes[40] = {0};
    for (size_t turn = 0; turn < 1500; turn++) {
        size_t at = random_below(&random, 40), how = random_below(&random, 5), live = 0;
        size_t size = turn % 20 ? random_below(&random, turn % 5 ? 200 : 9000) : 4096 * (1 + how);
        if (how == 0) {
            kheap_free(heap, blocks[at]);
            blocks[at] = kheap_alloc_with(heap, size, (size_t)1 << turn % 13, turn % 2);
            sizes[at] = 0;
        } else if (how > 1 || !kheap_resize(heap, blocks[at], size)) {
            blocks[at] = kheap_realloc(heap, blocks[at], size);
        }
        assert(blocks[at] && kheap_usable_size(heap, blocks[at]) == size);
        for (size_t i = 0; at % 2 && i < size && i < sizes[at]; i++)
            assert(blocks[at][i] == (char)at);
        if (at % 2)
            memset(blocks[at], (int)at, sizes[at] = size);
        if (turn % 200 == 199) {
            kheap_trim(heap);
            assert(kheap_walk(heap, count_live, &live) && live);
        }
    }
    for (size_t at = 0; at < 40; at++)
        kheap_free(heap, blocks[at]);
    return NULL;
}

static void work_correctly(void)
{
    pthread_t threads[THREADS];
    for (uintptr_t number = 0; number < THREADS; number++)
        pthread_create(&threads[number], NULL, churn, (void *)number);
    for (size_t number = 0; number < THREADS; number++)
        pthread_join(threads[number], NULL);
    kheap_trim(heap);
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    assert(!stats.blocks && stats.total == 65536 && kheap_check(heap));
}

/* NOLINTBEGIN(clang-analyzer-*) */
static void commit(const char *mistake)
{
    volatile char *block = kheap_alloc(heap, 21), *pages_long = kheap_alloc(heap, 65536);
    if (!strcmp(mistake, "overflow"))
        block[21] = 1; /* overflow */
    if (!strcmp(mistake, "underflow"))
        block[-1] = 1; /* underflow */
    if (!strcmp(mistake, "long"))
        pages_long[65536] = 1; /* long */
    if (!strcmp(mistake, "shrunk") && kheap_resize(heap, (void *)block, 16))
        block[16] = 1; /* shrunk */
    if (!strcmp(mistake, "moved") && kheap_realloc(heap, (void *)block, 22))
        block[0] = 1; /* moved */
    kheap_free(heap, (void *)pages_long);
    if (!strcmp(mistake, "freed") && kheap_alloc(heap, 65536))
        pages_long[100] = 1; /* freed */
    kheap_free(heap, (void *)block);
    kheap_trim(heap); /* which empties the quarantine */
    if (!strcmp(mistake, "merged"))
        block[8] = 1; /* merged */
}
/* NOLINTEND(clang-analyzer-*) */

int main(int count, char **arguments)
{
    char *ram = aligned_alloc(65536, RAM_SIZE);
    kheap_pages_add(&pages, ram + 65536, RAM_SIZE - 65536);
    kheap_config_t config = {.context = &pages, .grow = grow, .release = release};
    for (int round = 0; round < 2; round++, scatters = true) {
        config.quarantine_bytes = count > 1 ? 0 : 20000;
        heap = kheap_create(ram, 65536, &config);
        count > 1 ? commit(arguments[1]) : work_correctly();
    }
    free(ram);
    return 0;
}
