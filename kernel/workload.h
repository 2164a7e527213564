/* Each file in workloads/ defines this function, and a kernel is linked with one of them. */
#ifndef WORKLOAD_H
#define WORKLOAD_H

#include "machine.h"

/* Starts the heap and runs on it. Returns only if every check held. */
void workload_run(const struct machine *machine, size_t boot_hart);

#endif
