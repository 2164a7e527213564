/* The one heap behind the standard names: chosen, or made at the first call. */
#include "../include/kheap_malloc.h"
#include "libc.h"

/* The observers' tables are a share of the first memory. Otherwise it is little, as an sbrk may
 * hand out what the stack is going to need. */
#define SBRK_FIRST ((size_t)(KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS ? 128 : 4) << 10)
#define SBRK_LEAST ((size_t)256)

/* Not a heap: one is being made. */
#define BEING_MADE ((size_t)1)

extern char __heap_start[] __attribute__((weak)), __heap_end[] __attribute__((weak));

/* Stored with release and loaded with acquire, so whoever sees the heap sees it complete. */
static shared_t standard_heap;

static void *grow_by_sbrk(void *context, size_t needed, size_t *granted)
{
    (void)context;
    void *memory = libc_sbrk((intptr_t)needed);
    *granted = needed;
    return (intptr_t)memory == -1 ? NULL : memory;
}

__attribute__((weak)) kheap_t *kheap_malloc_make_heap(void)
{
    if (__heap_start && __heap_end)
        return kheap_create(__heap_start, (uintptr_t)__heap_end - (uintptr_t)__heap_start, NULL);

    /* As much of the first size as there is, and more for as long as the heap's state needs it. */
    char *memory = NULL;
    kheap_t *heap = NULL;
    size_t size = 0, granted;
    for (size_t step = SBRK_FIRST; libc_has_sbrk() && !heap && step;) {
        char *more = grow_by_sbrk(NULL, step, &granted);
        if (more && (!memory || more != memory + size))
            memory = more, size = 0;
        size += more ? step : 0;
        if (!more)
            step = step > SBRK_LEAST ? step / 2 : 0;
        if (size >= SBRK_FIRST || !step)
            heap = kheap_create(memory, size, &(kheap_config_t){.grow = grow_by_sbrk});
    }
    return heap;
}

kheap_status_t kheap_malloc_use(kheap_t *heap)
{
    size_t none = 0;
    uintptr_t section = section_enter();
    bool chosen = heap && shared_swap_if(&standard_heap, &none, (uintptr_t)heap, release);
    section_leave(section);
    return chosen ? KHEAP_OK : KHEAP_INVALID;
}

/* Interrupts are off, so no handler waits for the code that it interrupted. */
OUTLINE size_t make_standard_heap(void)
{
    uintptr_t section = section_enter(), state = irq_save();
    size_t heap = 0;
    if (shared_swap_if(&standard_heap, &heap, BEING_MADE, relaxed))
        shared_store(&standard_heap, (uintptr_t)kheap_malloc_make_heap(), release);
    while ((heap = shared_load(&standard_heap, acquire)) == BEING_MADE)
        continue;
    irq_restore(state);
    section_leave(section);
    return heap;
}

kheap_t *kheap_malloc_heap(void)
{
    size_t heap = shared_load(&standard_heap, acquire);
    return (kheap_t *)(likely(heap > BEING_MADE) ? heap : make_standard_heap());
}
