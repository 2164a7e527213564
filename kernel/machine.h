/* What the kernel learns from the device tree. All of it is copied out, so that the tree's own
 * pages can go to the heap. */
#ifndef MACHINE_H
#define MACHINE_H

#include <stddef.h>
#include <stdint.h>

#define MAX_RANGES 16
#define MAX_HARTS 64
#define MAX_BOOTARGS 256

struct range {
    uint64_t start, end; /* `end` is the first address past the range */
};

struct ranges {
    struct range range[MAX_RANGES];
    size_t count;
};

struct machine {
    struct ranges memory, reserved;
    struct range initrd;      /* empty if there is none */
    uint64_t hart[MAX_HARTS]; /* the firmware's id for each hart */
    size_t hart_count;        /* harts beyond MAX_HARTS are left alone */
    uint64_t timebase;        /* timer ticks per second */
    char bootargs[MAX_BOOTARGS];
};

/* Fills in `machine`, reading at most `limit` bytes at `device_tree`. Returns a description of what
 * is wrong with the tree, or NULL. Never call it after memory_init: its code lies past kernel_end,
 * in pages that memory_init takes as free. */
const char *machine_read(struct machine *machine, const void *device_tree, size_t limit);

#endif
