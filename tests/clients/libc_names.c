/* A program on newlib or picolibc that uses the libc's whole allocator. Its status says what
 * failed. With SBRK_BYTES it has only that much memory, and ends through Linux, for qemu-arm. */
#define _GNU_SOURCE
#include <errno.h>
#include <malloc.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#pragma GCC diagnostic ignored "-Wdeprecated-declarations" /* mallinfo, by glibc */

static volatile size_t zero = 0;
static void *block, *aligned, *volatile latest;

static int first_failure(size_t memory)
{
    free(strdup("x"));
    size_t before = (size_t)mallinfo().uordblks;
    block = malloc(100);
    aligned = memalign(zero, 10);
    if (!block || !aligned || (uintptr_t)block % 16 || malloc_usable_size(block) < 100)
        return 1;
    if ((size_t)mallinfo().uordblks < before + 110 || !mallopt(0, 0))
        return 2;
    free(valloc(1));
    size_t taken = 0;
    for (errno = 0; (latest = calloc(1, 100));)
        taken += 100;
    return errno == ENOMEM && taken >= (memory - 1500) / 10 * 8 ? 0 : 3;
}

#ifdef SBRK_BYTES
static int depth, locks;

void *_sbrk(ptrdiff_t increment)
{
    static char memory[SBRK_BYTES], *top = memory;
    return increment > memory + sizeof memory - top ? (void *)-1 : (top += increment) - increment;
}

void __malloc_lock(struct _reent *reent)
{
    depth++, locks += reent != NULL;
}

void __malloc_unlock(struct _reent *reent)
{
    depth -= reent != NULL;
}

void _start(void)
{
    _free_r(_REENT, _realloc_r(_REENT, _calloc_r(_REENT, 1, 8), 20));
    int failure = first_failure(SBRK_BYTES);
    register int status __asm__("r0") = failure ? failure : depth || !locks ? 4 : 0;
    __asm__ volatile("movs r7, #1\nsvc 0" ::"r"(status));
}
#else
int main(void)
{
    malloc_stats();
    fprintf(stdout, "failure %d\n", first_failure(500000));
    return 0;
}
#endif
