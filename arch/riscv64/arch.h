/* What the kernel needs from a RISC-V hart in supervisor mode, on OpenSBI and QEMU virt. The kernel
 * includes this header, and no file in this folder does. Each file uses only those below it:
 *
 *   launch.c       starts another hart
 *   entry.S        the first instructions that each hart runs
 *   trap_entry.S   saves and restores the registers around a trap
 *   trap.c         decides what to do about a trap
 *   timer.c        the clock, periodic interrupts and naps
 *   platform.c     the serial port, stopping a hart, and powering off
 *   switch.S       switches between cooperative tasks
 *   cpu.h          this hart's number, interrupt flag and instruction counter
 *   port.c         the heap's port, if it is linked; timed_port.h is a port that measures
 *   sbi.h          calls to the firmware */
#ifndef ARCH_H
#define ARCH_H

#include <stddef.h>
#include <stdint.h>

#include "cpu.h"
#include "launch.h"
#include "platform.h"
#include "timer.h"
#include "trap.h"

/* ---- Boot: entry.S and linker.ld ---- */

/* The kernel's main function has this type, and linker.ld names it as `boot_function`. It runs
 * once, on whichever hart the firmware chose, and that hart becomes CPU 0. */
typedef void boot_fn(size_t hart, const void *device_tree);

/* The kernel's code, data and bss lie between these two addresses. */
extern char kernel_start[], kernel_end[];

/* The stack of CPU 0 lies in the bss, so it starts out as zeros. */
extern char boot_stack[], boot_stack_end[];

/* ---- Cooperative tasks: switch.S ---- */

/* A task that is not running keeps here the registers that a C function must preserve. */
struct context {
    uintptr_t ra, sp, s[12];
};

/* Saves the running task in `from`, and resumes the task in `to`. The call returns when another
 * task switches back to `from`. */
void context_switch(struct context *from, const struct context *to);

#endif
