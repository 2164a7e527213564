/* A whole machine-mode program for QEMU's 32-bit virt with 2 GiB, whose last byte is at 0xffffffff.
 * That memory is a heap, then an added region, then a grant from the page allocator. */
#include <kheap_pages.h>

#define SIZE ((size_t)256 << 10)
#define TOP ((char *)-SIZE)
#define LOW ((char *)0x90000000)

__asm__(".globl _start\n_start: li sp, 0x81000000\nj start");

static kheap_pages_t pages;

static void *grow(void *context, size_t needed, size_t *granted)
{
    return kheap_pages_alloc(context, *granted = needed, 1);
}

static void release(void *context, void *memory, size_t size)
{
    kheap_pages_add(context, memory, size);
}

/* Whether blocks can take a third of the memory at the top, and all come back. */
static bool serves(kheap_t *heap)
{
    void **list = NULL, **block;
    size_t bytes = 0;
    for (size_t size = 3000; heap && size > 50; size /= 6)
        for (; (block = kheap_alloc(heap, size)); list = block) {
            *block = list;
            bytes += (char *)block >= TOP ? size : 0;
        }
    bool sound = heap && kheap_check(heap);
    for (; list; list = block) {
        block = *list;
        kheap_free(heap, list);
    }
    return sound && bytes > SIZE / 3 && kheap_check(heap);
}

static unsigned first_failure(void)
{
    if (!serves(kheap_create(TOP, SIZE, NULL)) || kheap_create(TOP, SIZE + 1, NULL))
        return 1;
    kheap_t *heap = kheap_create(LOW, 40000, NULL);
    if (kheap_add_region(heap, TOP, SIZE) != KHEAP_OK || !serves(heap) ||
        kheap_add_region(heap, TOP + SIZE - 4096, 4096) != KHEAP_OVERLAP)
        return 2;
    heap = kheap_create(LOW, 40000,
                        &(kheap_config_t){.context = &pages, .grow = grow, .release = release});
    if (kheap_pages_add(&pages, TOP, SIZE) != KHEAP_OK || !serves(heap))
        return 3;
    kheap_trim(heap);
    return kheap_pages_largest(&pages) == SIZE ? 0 : 4;
}

void start(void);

/* QEMU's test device ends the run, with a status. */
void start(void)
{
    unsigned failure = first_failure();
    for (;;)
        *(volatile uint32_t *)0x100000 = failure ? failure << 16 | 0x3333 : 0x5555;
}
