/* kheap_check may trust only the first hundred bytes of hybrid's state. This overwrites each later
 * word in turn, in a heap whose second region lies so far off that the page map hashes it. */
#define _DEFAULT_SOURCE
#include <assert.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

#include "../../alloc/kheap.c"

#define TRUSTED_BYTES 96
#define MIB ((size_t)1 << 20)

int main(void)
{
    char *space = mmap(NULL, 1024 * MIB, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    assert(space != MAP_FAILED);
    char *near = space + padding(space, MIB), *far = near + 512 * MIB;
    kheap_t *heap = kheap_create(near, 128 << 10, NULL);
    assert(kheap_add_region(heap, far, 32 << 10) == KHEAP_OK);
    for (size_t far_blocks = 0; far_blocks < 100;) {
        char *block = kheap_alloc(heap, 48);
        assert(block);
        if (block >= far)
            far_blocks++;
    }

    char *state = (char *)&heap->core.backend;
    const struct backend intact = heap->core.backend;
    size_t noticed = 0;
    for (size_t at = TRUSTED_BYTES; at < sizeof intact; at += sizeof(size_t)) {
        assert(kheap_check(heap));
        memset(state + at, 0x41, sizeof(size_t));
        if (!kheap_check(heap))
            noticed++;
        heap->core.backend = intact;
    }
    printf("noticed %zu\n", noticed);
    return 0;
}
