/* The referee checks the blocks that a workload gets from the heap. On a violation it crashes the
 * kernel, with a message that names the block and the workload's step. */
#ifndef REFEREE_H
#define REFEREE_H

#include <stddef.h>
#include <stdint.h>

/* A subject is a block as the workload knows it, such as "item" 3 of "round" 17. */
struct subject {
    const char *step_name;
    size_t step;
    const char *name;
    size_t number;
    const void *start;
    size_t size;
};

/* Reports a violation and crashes. `why` is a format with at most one conversion, for `detail`. */
_Noreturn void referee_reject(const struct subject *block, const char *why, size_t detail);

/* Reports a violation that involves two blocks, naming both, and crashes. */
_Noreturn void referee_reject_pair(const struct subject *block, const struct subject *other,
                                   const char *why, size_t detail);

/* Checks that the block is aligned, and lies in memory that the page allocator has handed out. */
void referee_check_place(const struct subject *block, size_t align);

/* Checks that the block's bytes from offset `from` up to offset `to` all equal `value`. */
void referee_check_bytes(const struct subject *block, size_t from, size_t to, uint8_t value);

#endif
