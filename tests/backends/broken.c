/* tlsf with one defect, for the referee to catch. A test defines DEFECT and includes this file. */
#define backend_alloc sound_alloc
#include "tlsf.c"
#undef backend_alloc

enum { OVERLAPS, OVERLAPS_KEPT, MISALIGNS, STRAYS, SCRIBBLES, TRAPS, HANGS };

/* The second item of the stress test's first round, or a trace's first block of that size. */
#define VICTIM_SIZE 64

static char *victim, *latest;
static size_t calls;

static inline void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    char *block = sound_alloc(backend, size, align), *before = latest;
    if (!block)
        return NULL;
    latest = block;
    if (!victim && size == VICTIM_SIZE)
        victim = block;
    if (++calls < 40 || size > 200)
        return block;

    switch (DEFECT) {
    case OVERLAPS:
        return size > VICTIM_SIZE ? before : block;
    case OVERLAPS_KEPT:
        return size < VICTIM_SIZE ? victim : block;
    case MISALIGNS:
        return align > 1 ? block + 4 : block;
    case STRAYS:
        return (void *)round_up((uintptr_t)&victim, GRAIN);
    case SCRIBBLES:
        victim[VICTIM_SIZE / 2] = 0x55;
        return block;
    case TRAPS:
        return *(void *volatile *)(uintptr_t)align;
    default:
        for (;;)
            __asm__ volatile("");
    }
}
