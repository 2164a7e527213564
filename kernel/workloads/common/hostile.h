/* Seeded workloads that look for the dearest calls, for the `bounds` workload. */
#ifndef HOSTILE_H
#define HOSTILE_H

#include <stddef.h>

/* Prints a line for each kind of call. The arena has 112 MiB or more; with 270, a region reaches
 * its limit. */
void hostile_run(char *arena, size_t arena_size, void **blocks, size_t blocks_max);

#endif
