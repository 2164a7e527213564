/* Prints what the kernel's reader makes of the device tree on standard input. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "machine.h"

static void show(const char *name, const struct range *ranges, size_t count)
{
    for (size_t i = 0; i < count; i++)
        printf("%s %" PRIx64 "-%" PRIx64 "\n", name, ranges[i].start, ranges[i].end);
}

int main(void)
{
    static char input[1 << 16];
    size_t size = fread(input, 1, sizeof input, stdin);
    void *exact = memcpy(malloc(size + !size), input, size); /* so that ASan sees its end */
    struct machine machine;
    const char *error = machine_read(&machine, exact, size);
    free(exact);
    if (error) {
        printf("error: %s\n", error);
        return 0;
    }
    show("memory", machine.memory.range, machine.memory.count);
    show("reserved", machine.reserved.range, machine.reserved.count);
    show("initrd", &machine.initrd, 1);
    for (size_t i = 0; i < machine.hart_count; i++)
        printf("hart %" PRIu64 "\n", machine.hart[i]);
    printf("timebase %" PRIu64 "\nbootargs %s\n", machine.timebase, machine.bootargs);
    return 0;
}
