/* The serial port, and the ways to stop one hart or the whole machine. */
#ifndef PLATFORM_H
#define PLATFORM_H

#include <stdint.h>

void serial_put(char c);

/* Hands this hart back to the firmware. */
void hart_stop(void);

/* The finisher is QEMU virt's test device, and a write to it ends QEMU. The kernel uses it instead
 * of an SBI shutdown because it can pass on an exit status. */
#define FINISHER ((uintptr_t)0x100000)

/* Ends QEMU with the exit status `status`, which is at most 255. On a machine with no finisher the
 * call traps, with FINISHER as the faulting address. */
_Noreturn void power_off(unsigned status);

#endif
