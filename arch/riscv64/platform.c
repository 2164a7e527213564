/* The console, the power switch and the other harts. */
#include "arch.h"
#include "sbi.h"

/* QEMU virt's test device. Unlike an SBI shutdown, it carries an exit status. */
#define FINISHER ((volatile uint32_t *)0x100000)
#define FINISHER_PASS 0x5555u
#define FINISHER_FAIL 0x3333u

void hart_entry(void);
void hart_stop(void);

void serial_put(char c)
{
    sbi_call(SBI_LEGACY_PUTCHAR, 0, (uint8_t)c, 0, 0);
}

_Noreturn void power_off(unsigned status)
{
    *FINISHER = status ? status << 16 | FINISHER_FAIL : FINISHER_PASS;
    for (;;)
        __asm__ volatile("wfi");
}

long hart_start(size_t hart, struct hart_launch *launch)
{
    __asm__ volatile("fence rw, w" ::: "memory"); /* the new hart sees all that was set up */
    return sbi_call(SBI_HARTS, SBI_HART_START, hart, (uintptr_t)hart_entry, (uintptr_t)launch)
        .error;
}

void hart_stop(void)
{
    sbi_call(SBI_HARTS, SBI_HART_STOP, 0, 0, 0);
}

bool hart_is_stopped(size_t hart)
{
    struct sbi_result status = sbi_call(SBI_HARTS, SBI_HART_STATUS, hart, 0, 0);
    return !status.error && status.value == SBI_HART_STOPPED;
}
