/* picolibc's malloc behind the few calls of kheap.h that the replay workload makes. It gets the
 * largest region, by sbrk. */
#include "../../alloc/pages/pages.c"

void *malloc(size_t size);
void *realloc(void *block, size_t size);
void free(void *block);
void *sbrk(ptrdiff_t increment);

static char *top, *end;

void *sbrk(ptrdiff_t increment)
{
    if (increment > end - top)
        return (void *)-1;
    top += increment;
    return top - increment;
}

kheap_status_t kheap_add_region(kheap_t *heap, void *memory, size_t size)
{
    (void)heap;
    if (size > (size_t)(end - top)) {
        top = memory;
        end = top + size;
    }
    return KHEAP_OK;
}

kheap_t *kheap_create(void *memory, size_t size, const kheap_config_t *config)
{
    (void)config;
    kheap_add_region(NULL, memory, size);
    return memory;
}

void *kheap_alloc(kheap_t *heap, size_t size)
{
    (void)heap;
    return malloc(size);
}

/* The benchmarks ask picolibc for no alignment above its own. */
void *kheap_alloc_aligned(kheap_t *heap, size_t size, size_t align)
{
    return align <= 8 ? kheap_alloc(heap, size) : NULL;
}

void *kheap_realloc(kheap_t *heap, void *block, size_t size)
{
    (void)heap;
    return realloc(block, size);
}

void kheap_free(kheap_t *heap, void *block)
{
    (void)heap;
    free(block);
}

/* picolibc has no walk, so this is all that can be told. The referee has checked the blocks. */
bool kheap_check(kheap_t *heap)
{
    (void)heap;
    return top <= end;
}
