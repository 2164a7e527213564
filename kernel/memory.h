/* The kernel's page allocator. It owns every free page of physical memory, and has a lock, so any
 * hart may call it. All sizes are in bytes. */
#ifndef MEMORY_H
#define MEMORY_H

#include <stdbool.h>

#include "machine.h"

/* Takes all RAM as free, except the reserved ranges, the kernel and the initrd. The device tree's
 * pages become free too, so the tree must not be read again. */
void memory_init(const struct machine *machine);

/* These return the memory that was free at boot, the memory that is free now, and the largest
 * contiguous piece of it. */
size_t memory_total(void);
size_t memory_free(void);
size_t memory_largest(void);

/* Returns the range from the lowest address of RAM to the highest, with any holes in between. */
struct range memory_span(void);

/* Allocates `size` bytes, rounded up to whole pages. Returns NULL if there is no room. */
void *memory_take(size_t size);

/* Allocates zeroed pages that the kernel cannot do without. If there is no room, it panics with a
 * message that names the `purpose`. */
void *memory_demand(size_t size, const char *purpose);

/* Allocates like memory_demand, and also subtracts the pages from memory_total. Call it only at
 * boot, while one hart is running. */
void *memory_set_aside(size_t size, const char *purpose);

/* Returns true if the range lies wholly in pages that have been allocated. */
bool memory_is_taken(const void *start, size_t size);

#endif
