/* The part of the `bounds` workload that searches for the most expensive calls. The search is
 * random, but the boot argument `seed` makes it repeat exactly. */
#ifndef HOSTILE_H
#define HOSTILE_H

#include <stddef.h>

/* Prints the worst cost of each kind of call. The arena must have at least 112 MiB. With 270 MiB
 * the search also covers a region that grows to its size limit. `blocks` is scratch space for
 * `blocks_max` pointers. */
void hostile_run(char *arena, size_t arena_size, void **blocks, size_t blocks_max);

#endif
