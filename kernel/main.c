/* Boot. kernel_main reads the device tree, sets up the page allocator, runs the one workload that
 * the kernel was linked with, and powers off. Fatal traps are reported here too. */
#include <kheap.h>

#include "arch.h"
#include "checker/checker.h"
#include "console.h"
#include "memory.h"
#include "options.h"
#include "recorder.h"
#include "workload.h"

/* The firmware does not say how long the tree is. QEMU's limit is 1 MiB. */
#define DEVICE_TREE_LIMIT ((size_t)2 << 20)

/* A run fails if it has come within this many bytes of overflowing the boot stack. */
#define STACK_MARGIN 256

static struct machine machine;

/* The boot stack starts as zeros, so its deepest nonzero byte shows how much of it has been used.
 * The boot argument stack=1 prints that figure. */
static void check_stack(void)
{
    const char *deepest = boot_stack;
    while (!*deepest)
        deepest++;
    size_t used = (size_t)(boot_stack_end - deepest), size = (size_t)(boot_stack_end - boot_stack);
    if (option_number("stack", 0, 0, 1))
        print("Stack: %zu of %zu bytes\n", used, size);
    if (size - used < STACK_MARGIN)
        crash("%zu of the stack's %zu bytes look used: perhaps raise BOOT_STACK_SIZE", used, size);
}

static void report_trap(const char *name, uintptr_t cause, uintptr_t pc, uintptr_t address)
{
    if (address == FINISHER) {
        print("Error: this is not QEMU's virt machine, so the kernel cannot power it off\n");
        halt();
    }
    checker_explain_trap();
    crash("trap on CPU %u: %s (cause 0x%lx), pc 0x%lx, address 0x%lx", kheap_port_cpu(), name,
          cause, pc, address);
}

boot_fn kernel_main;

void kernel_main(size_t hart, const void *device_tree)
{
    fatal_trap_handler = report_trap;
    const char *error = machine_read(&machine, device_tree, DEVICE_TREE_LIMIT);
    if (error)
        panic("cannot use the device tree at %p: %s", device_tree, error);
    options_init(machine.bootargs);
    crash_halts = option_number("halt", 0, 0, 1);
    memory_init(&machine);
    print("\nkheap %s on hart %zu of %zu: kernel %zu bytes, free memory %zu bytes\n", KHEAP_VERSION,
          hart, machine.hart_count, (size_t)(kernel_end - kernel_start), memory_total());
    recorder_init(machine.timebase);
    workload_run(&machine, hart);
    recorder_finish();
    check_stack();
    /* scripts/qemu.sh looks for this line, because QEMU can exit with 0 for other reasons too. */
    if (option_number("farewell", 0, 0, 1))
        print("Finished.\n");
    power_off(0);
}
