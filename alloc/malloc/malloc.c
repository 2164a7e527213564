/* The standard names, as described in kheap_malloc.h. */
#include "../include/kheap_malloc.h"
#include "../sync/shared.h"

/* A kernel may be built by a compiler that has a libc's headers, yet link with none. */
#if __has_include(<errno.h>) && (__STDC_HOSTED__ || __has_include(<picolibc.h>))
#include <errno.h>
#define set_errno(number) (errno = (number))
#else
#define ENOMEM 12
#define EINVAL 22
#define set_errno(number) ((void)(number))
#endif

#define SBRK_FIRST ((size_t)128 << 10)

/* Not a heap: one is being made. */
#define BEING_MADE ((size_t)1)

extern char __heap_start[] __attribute__((weak)), __heap_end[] __attribute__((weak));
void *sbrk(intptr_t increment) __attribute__((weak));

/* Stored with release and loaded with acquire, so whoever sees the heap sees it complete. */
static shared_t standard_heap;

static void *grow_by_sbrk(void *context, size_t needed, size_t *granted)
{
    (void)context;
    void *memory = sbrk((intptr_t)needed);
    *granted = needed;
    return (intptr_t)memory == -1 ? NULL : memory;
}

__attribute__((weak)) kheap_t *kheap_malloc_make_heap(void)
{
    if (__heap_start && __heap_end)
        return kheap_create(__heap_start, (uintptr_t)__heap_end - (uintptr_t)__heap_start, NULL);
    size_t size;
    void *memory = sbrk ? grow_by_sbrk(NULL, SBRK_FIRST, &size) : NULL;
    return memory ? kheap_create(memory, size, &(kheap_config_t){.grow = grow_by_sbrk}) : NULL;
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

static void *or_errno(void *block, int number)
{
    if (unlikely(!block))
        set_errno(number);
    return block;
}

static void *take_aligned(size_t align, size_t size)
{
    kheap_t *heap = kheap_malloc_heap();
    return heap ? kheap_alloc_aligned(heap, size, max_size(align, GRAIN)) : NULL;
}

/* A pointer that is not NULL came from the heap, so there is one. */
static void *resize_or_free(void *block, size_t size)
{
    if (!block)
        return or_errno(take_aligned(GRAIN, size), ENOMEM);
    if (size)
        return or_errno(kheap_realloc(kheap_malloc_heap(), block, size), ENOMEM);
    kheap_free(kheap_malloc_heap(), block);
    return NULL;
}

void *malloc(size_t size)
{
    kheap_t *heap = kheap_malloc_heap();
    return or_errno(heap ? kheap_alloc(heap, size) : NULL, ENOMEM);
}

void free(void *block)
{
    if (block)
        kheap_free(kheap_malloc_heap(), block);
}

void *calloc(size_t count, size_t size)
{
    kheap_t *heap = kheap_malloc_heap();
    return or_errno(heap ? kheap_calloc(heap, count, size) : NULL, ENOMEM);
}

void *realloc(void *block, size_t size)
{
    return resize_or_free(block, size);
}

void *reallocarray(void *block, size_t count, size_t size)
{
    size_t bytes;
    return __builtin_mul_overflow(count, size, &bytes) ? or_errno(NULL, ENOMEM)
                                                       : resize_or_free(block, bytes);
}

void *memalign(size_t align, size_t size)
{
    return is_power_of_two(align) ? or_errno(take_aligned(align, size), ENOMEM)
                                  : or_errno(NULL, EINVAL);
}

void *aligned_alloc(size_t align, size_t size)
{
    return memalign(align, size);
}

int posix_memalign(void **out, size_t align, size_t size)
{
    if (!is_power_of_two(align) || align < sizeof(void *))
        return EINVAL;
    void *block = take_aligned(align, size);
    if (!block)
        return ENOMEM;
    *out = block;
    return 0;
}

void *valloc(size_t size)
{
    return memalign(PAGE, size);
}

void *pvalloc(size_t size)
{
    return memalign(PAGE, size > SIZE_MAX - PAGE ? SIZE_MAX : round_up(size + !size, PAGE));
}

size_t malloc_usable_size(void *block)
{
    return block ? kheap_usable_size(kheap_malloc_heap(), block) : 0;
}

int malloc_trim(size_t keep)
{
    (void)keep;
    kheap_t *heap = kheap_malloc_heap();
    return heap && kheap_trim(heap);
}
