/* libFuzzer target: any bytes as a device tree. */
#include <stdlib.h>
#include <string.h>

#include "machine.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct machine machine;
    if (machine_read(&machine, data, size))
        return 0;
    if (machine.hart_count > MAX_HARTS || !memchr(machine.bootargs, 0, MAX_BOOTARGS))
        abort();
    for (size_t i = 0; i < machine.memory.count; i++)
        if (machine.memory.range[i].start >= machine.memory.range[i].end)
            abort();
    return 0;
}
