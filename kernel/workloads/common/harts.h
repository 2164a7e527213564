/* Every hart, up to KHEAP_MAX_CPUS, running one function together. */
#ifndef HARTS_H
#define HARTS_H

#include "machine.h"

/* Takes the other harts' stacks from the page allocator. Returns the number of CPUs. */
size_t harts_prepare(const struct machine *machine, size_t boot_hart);

/* Starts the other harts, and returns when they and this one have all run `job`. */
void harts_run(void (*job)(size_t cpu));

/* Inside a job: waits until every CPU has come here. */
void harts_meet(void);

/* For a waiting loop, and for the heap's `relax` hook. An emulated hart that spins keeps the one
 * that it waits for from running. */
void harts_relax(void *unused);

#endif
