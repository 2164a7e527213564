/* The journal is the record of a stress run that `make report` draws, in the formats of
 * docs/formats.md. The workload writes it, because the heap's observers would make every block
 * larger and so change the run. `make report` builds with JOURNAL=1; otherwise these calls compile
 * to nothing. */
#ifndef JOURNAL_H
#define JOURNAL_H

#include <stdbool.h>

#include "machine.h"

/* A block of the stress test. Its `part` says what it is in its round: an item, the outer vector or
 * the pool. workloads/stress.c numbers the parts. */
struct journal_block {
    size_t round, part;
    const void *start;
    size_t size;
};

#if KERNEL_JOURNAL
/* Call journal_begin before the heap is created. */
void journal_begin(const struct machine *machine, size_t keep);

void journal_grant(const void *start, size_t size);
void journal_alloc(struct journal_block block);
void journal_free(struct journal_block block);
void journal_end(void);
#else
#define journal_begin(machine, keep) ((void)0)
#define journal_grant(start, size) ((void)0)
#define journal_alloc(...) ((void)0)
#define journal_free(...) ((void)0)
#define journal_end() ((void)0)
#endif

#endif
