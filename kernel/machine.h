/* What the kernel takes from the device tree. It is all copied, so the tree's pages can be used. */
#ifndef MACHINE_H
#define MACHINE_H

#include <stddef.h>
#include <stdint.h>

#define MAX_RANGES 16
#define MAX_HARTS 64
#define MAX_BOOTARGS 256

struct range {
    uint64_t start, end;
};

struct ranges {
    struct range range[MAX_RANGES];
    size_t count;
};

struct machine {
    struct ranges memory, reserved;
    struct range initrd; /* empty if there is none */
    uint64_t hart[MAX_HARTS];
    size_t hart_count; /* harts beyond MAX_HARTS are left alone */
    uint64_t timebase; /* ticks a second */
    char bootargs[MAX_BOOTARGS];
};

/* Reads at most `limit` bytes at `device_tree`. Returns what is wrong with it, or NULL. Its code
 * lies past kernel_end, so it cannot be called after memory_init. */
const char *machine_read(struct machine *machine, const void *device_tree, size_t limit);

#endif
