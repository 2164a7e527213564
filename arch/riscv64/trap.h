/* Traps. The timer interrupt is the only one that the kernel expects, and any other is fatal. */
#ifndef TRAP_H
#define TRAP_H

#include <stdint.h>

/* The kernel must set this handler before it does anything else. It gets every fatal trap, and must
 * not return. `name` describes the cause, and the rest are the registers scause, sepc and stval. */
extern void (*fatal_trap_handler)(const char *name, uintptr_t cause, uintptr_t pc,
                                  uintptr_t address);

/* trap_entry.S calls this for every trap, with interrupts off. */
void trap_dispatch(uintptr_t cause, uintptr_t pc, uintptr_t address);

#endif
