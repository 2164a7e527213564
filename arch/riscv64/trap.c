/* Passes a timer interrupt to timer.c, and any other trap to the kernel's fatal_trap_handler. */
#include "trap.h"

#include "timer.h"

#define CAUSE_TIMER ((uintptr_t)1 << 63 | 5)

void (*fatal_trap_handler)(const char *name, uintptr_t cause, uintptr_t pc, uintptr_t address);

static const char *cause_name(uintptr_t cause)
{
    static const char *const names[] = {
        "misaligned instruction", "instruction access fault",
        "illegal instruction",    "breakpoint",
        "misaligned load",        "load access fault",
        "misaligned store",       "store access fault",
    };
    return cause < sizeof names / sizeof *names ? names[cause] : "unexpected trap";
}

void trap_dispatch(uintptr_t cause, uintptr_t pc, uintptr_t address)
{
    if (cause != CAUSE_TIMER)
        fatal_trap_handler(cause_name(cause), cause, pc, address);
    timer_interrupt();
}
