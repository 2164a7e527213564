/* A stranger's first program, in C or C++. */
#include <kheap.h>
#include <kheap_events.h>
#include <kheap_gc.h>
#include <kheap_malloc.h>
#include <kheap_pages.h>
#include <kheap_scopes.h>
#include <kheap_sites.h>

static char memory[1 << 16];

int main(void)
{
    kheap_t *heap = kheap_create(memory, sizeof memory, NULL);
    void *block = kheap_alloc(heap, 100);
    if (!block || kheap_usable_size(heap, block) < 100)
        return 1;
#if KHEAP_GC
    kheap_gc_pacing_t pacing = KHEAP_GC_STOP_THE_WORLD;
    if (kheap_gc_set_pacing(kheap_gc_create(heap), &pacing))
        return 2;
#endif
    kheap_free(heap, block);
    return kheap_check(heap) ? 0 : 3;
}
