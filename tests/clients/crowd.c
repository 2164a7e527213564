/* More threads than cores free each other's blocks, in a library that has nothing to yield with.
 * Every block is too long for a cache, so every call takes the lock. */
#include <pthread.h>
#include <stdatomic.h>

#include <kheap.h>

#define THREADS 6
#define STEPS 100000
#define SLOTS 64

static char memory[4 << 20];
static kheap_t *heap;
static void *_Atomic shelf[SLOTS];
static atomic_size_t refusals;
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

static void *work(void *number)
{
    cpu = (unsigned)(uintptr_t)number;
    for (size_t step = 0; step < STEPS; step++) {
        void *block = kheap_alloc(heap, 10000);
        refusals += !block;
        kheap_free(heap, atomic_exchange(&shelf[(step + cpu) % SLOTS], block));
    }
    return NULL;
}

int main(void)
{
    heap = kheap_create(memory, sizeof memory, NULL);
    pthread_t threads[THREADS];
    for (uintptr_t i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, work, (void *)i);
    for (size_t i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    return refusals || stats.blocks != SLOTS || !kheap_check(heap);
}
