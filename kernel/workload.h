/* A workload is what the kernel runs once it has booted. Each file in workloads/ defines
 * workload_run, and a kernel is linked with one of them. */
#ifndef WORKLOAD_H
#define WORKLOAD_H

#include "machine.h"

/* Creates the heap and runs the workload on it. Returns only if every check passed. */
void workload_run(const struct machine *machine, size_t boot_hart);

#endif
