#include "heap.h"

#include <stdatomic.h>

#include "console.h"
#include "memory.h"
#include "options.h"
#include "recorder.h"

static enum policy { GROW_EXACT, GROW_DOUBLE, GROW_ALL, GROW_NEVER } policy;

/* Harts may grow the heap at the same time. */
static atomic_size_t granted, refusals;

static size_t doubled(size_t needed)
{
    size_t size = KHEAP_PAGE_SIZE;
    while (size < needed || size < granted)
        size *= 2;
    return size;
}

static void *grow(void *context, size_t needed, size_t *size)
{
    (void)context;
    if (policy == GROW_DOUBLE && refusals)
        return NULL;
    *size = policy == GROW_DOUBLE ? doubled(needed) : needed;
    void *pages = memory_take(*size);
    if (pages)
        granted += *size;
    else
        refusals++;
    return pages;
}

static void report_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    const char *kind = kheap_fault_name(fault->kind);
    if (KHEAP_GUARD && fault->allocated_by)
        panic("%s of %p (%zu bytes, allocated at %p), met at %p", kind, fault->address, fault->size,
              fault->allocated_by, fault->caller);
    panic("%s of %p (%zu bytes), met at %p", kind, fault->address, fault->size, fault->caller);
}

kheap_t *heap_start(size_t size, kheap_config_t config)
{
    policy = (enum policy)option_choice("grow", "exact double all never");
    config.grow = policy >= GROW_ALL ? NULL : grow;
    config.on_fault = report_fault;
    size += recorder_configure(&config);

    kheap_t *heap = kheap_create(memory_demand(size, "the heap"), size, &config);
    if (!heap)
        panic("the heap's own state does not fit in its first %zu bytes", size);
    granted += size;
    recorder_start(heap);
    while (policy == GROW_ALL && (size = memory_largest())) {
        void *pages = memory_take(size);
        if (kheap_add_region(heap, pages, size) != KHEAP_OK)
            panic("the heap refused the %zu bytes at %p", size, pages);
        granted += size;
    }
    return heap;
}

size_t heap_granted(void)
{
    return granted;
}

void heap_verify(kheap_t *heap)
{
    if (!kheap_check(heap))
        panic("kheap_check finds the heap damaged");
}
