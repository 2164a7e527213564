/* Four CPUs free what they took. A trim gets it all back only after the flush of docs/harts.md. */
#undef NDEBUG
#include <assert.h>
#include <stdlib.h>

#include <kheap.h>

#define CPUS 4

_Thread_local unsigned test_cpu;
_Thread_local volatile bool interrupts_off;
static size_t held;

static void on_each_cpu(void (*work)(void *), void *argument)
{
    for (test_cpu = CPUS; test_cpu--;)
        work(argument);
    test_cpu = 0;
}

size_t trim_everywhere(kheap_t *heap);
#if __has_include("from_the_docs.h")
#include "from_the_docs.h"
#endif

static void *grow(void *context, size_t needed, size_t *granted)
{
    (void)context;
    held += *granted = needed;
    return aligned_alloc(KHEAP_PAGE_SIZE, needed);
}

static void release(void *context, void *memory, size_t size)
{
    (void)context;
    held -= size;
    free(memory);
}

static void take_and_free(void *heap)
{
    static void *blocks[3000];
    for (size_t i = 0; i < 3000; i++)
        blocks[i] = kheap_alloc(heap, 16 + i % 20 * 16);
    for (size_t i = 0; i < 3000; i++)
        kheap_free(heap, blocks[i * 7 % 3000]);
}

int main(void)
{
    static char memory[32 << 10];
    kheap_t *heap =
        kheap_create(memory, sizeof memory, &(kheap_config_t){.grow = grow, .release = release});
    on_each_cpu(take_and_free, heap);
    kheap_trim(heap);
    assert(held > 0);
    trim_everywhere(heap);
    assert(held == 0);
    return 0;
}
