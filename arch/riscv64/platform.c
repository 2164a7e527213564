/* The serial port, and the ways to stop, on OpenSBI and QEMU virt. */
#include "platform.h"

#include "cpu.h"
#include "sbi.h"

#define FINISHER_PASS 0x5555u
#define FINISHER_FAIL 0x3333u

/* Old firmware has only the legacy call, and new firmware may have only the debug console. The
 * legacy call is tried first, so firmware that has it takes only one call for each character. */
void serial_put(char c)
{
    if (sbi_call(SBI_LEGACY_PUTCHAR, 0, (uint8_t)c, 0, 0).error)
        sbi_call(SBI_CONSOLE, SBI_CONSOLE_WRITE_BYTE, (uint8_t)c, 0, 0);
}

void hart_stop(void)
{
    sbi_call(SBI_HARTS, SBI_HART_STOP, 0, 0, 0);
}

_Noreturn void power_off(unsigned status)
{
    *(volatile uint32_t *)FINISHER = status ? status << 16 | FINISHER_FAIL : FINISHER_PASS;
    halt();
}
