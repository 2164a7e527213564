/* The crew: every hart, up to KHEAP_MAX_CPUS, running one function together. */
#ifndef CREW_H
#define CREW_H

#include "machine.h"

/* Takes the other harts' stacks from the page allocator. Returns the number of CPUs. */
size_t crew_prepare(const struct machine *machine, size_t boot_hart);

/* Starts the other harts, and returns when they and this one have all run `job`. */
void crew_run(void (*job)(size_t cpu));

/* Inside a job: waits until every CPU has come here. */
void crew_meet(void);

/* For a waiting loop, and for the heap's `relax` hook. An emulated hart that spins keeps the one
 * that it waits for from running. */
void crew_relax(void *unused);

#endif
