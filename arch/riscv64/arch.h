/* What the kernel needs from a RISC-V hart in supervisor mode, on OpenSBI and QEMU virt. */
#ifndef ARCH_H
#define ARCH_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <kheap.h>
#ifdef KHEAP_PORT
#include KHEAP_PORT
#endif

/* ---- Boot and traps ---- */

/* What the linker script names as `boot_function`. It runs once, on whichever hart the firmware
 * chose. That hart is CPU 0. */
typedef void boot_fn(size_t hart, const void *device_tree);

/* Takes any trap but a timer interrupt, and does not return. Set it before anything else. */
extern void (*fatal_trap_handler)(const char *name, uintptr_t cause, uintptr_t pc,
                                  uintptr_t address);

/* ---- The machine ---- */

extern char kernel_start[], kernel_end[];

/* It starts as zeros. */
extern char boot_stack[], boot_stack_end[];

void serial_put(char c);

/* QEMU virt's test device. Unlike an SBI shutdown, it carries an exit status. */
#define FINISHER ((uintptr_t)0x100000)

/* `status`, up to 255, becomes QEMU's exit status. On another machine this traps, at FINISHER. */
_Noreturn void power_off(unsigned status);

static inline _Noreturn void halt(void)
{
    for (;;)
        __asm__ volatile("wfi");
}

/* Counts instructions only under QEMU's -icount, and then those of all harts together. */
static inline uint64_t instructions_retired(void)
{
    uint64_t count;
    __asm__ volatile("rdinstret %0" : "=r"(count)::"memory");
    return count;
}

/* ---- Time, in ticks of the device tree's timebase ---- */

static inline uint64_t time_now(void)
{
    uint64_t ticks;
    __asm__ volatile("rdtime %0" : "=r"(ticks));
    return ticks;
}

/* Turns this hart's interrupts on, and calls `handler` `period` ticks after each last return. */
void timer_start(uint64_t period, void (*handler)(void));
void timer_stop(void);

/* Halts this hart for up to `ticks`, with interrupts on or off. */
void timer_nap(uint64_t ticks);

/* One turn, from 1, of a loop that waits for another hart. An emulated hart that only spins keeps
 * the one that it waits for from running. */
static inline void spin_politely(size_t turn)
{
    if (turn % 256 == 0)
        timer_nap(500);
}

/* ---- Harts ---- */

/* Lies at the top of the new hart's stack. entry.S knows the offsets. */
struct hart_launch {
    _Alignas(16) size_t cpu;
    void (*run)(void);
    size_t hart;
};

/* Returns 0 once the hart is running, or the SBI error. The hart stops when `run` returns. */
long hart_start(struct hart_launch *launch);

/* ---- Cooperative tasks ---- */

struct context {
    uintptr_t ra, sp, s[12];
};

void context_switch(struct context *from, const struct context *to);

#endif
