/* Runs one function on every hart at once, on up to KHEAP_MAX_CPUS harts. */
#ifndef HARTS_H
#define HARTS_H

#include "machine.h"

/* Takes the other harts' stacks from the page allocator. Returns the number of CPUs. */
size_t harts_prepare(const struct machine *machine, size_t boot_hart);

/* Starts the other harts, and returns when they and this one have all run `job`. */
void harts_run(void (*job)(size_t cpu));

/* A job calls this barrier to wait until every CPU has reached it. */
void harts_meet(void);

/* Takes a short nap, in a waiting loop or as the heap's `relax` hook. An emulated hart that spun
 * instead would keep the hart that it waits for from running. */
void harts_relax(void *unused);

#endif
