/* Starting another hart. */
#ifndef LAUNCH_H
#define LAUNCH_H

#include <stddef.h>

/* A launch tells a new hart what to do. Put it at the top of that hart's stack, because its address
 * becomes the stack pointer. entry.S reads the fields by their offsets: 0, 8 and 16. */
struct hart_launch {
    _Alignas(16) size_t cpu; /* the number that kheap_port_cpu will return there */
    void (*run)(void);
    size_t hart; /* the firmware's id for the hart */
};

/* Starts a hart, which calls `launch->run` and stops when that returns. The result is 0 once the
 * hart is running, or else the SBI error. Start only one hart at a time. */
long hart_start(struct hart_launch *launch);

#endif
