/* Where harts enter the kernel. The first hart clears the bss and calls the kernel's main function
 * on the boot stack. Any other hart comes to hart_entry when launch.c starts it.
 *
 * On every hart `tp` holds the CPU number, and a frame pointer of 0 ends the call stack. */

#ifndef BOOT_STACK_SIZE
#define BOOT_STACK_SIZE 16384
#endif

    .section .text.entry, "ax"
    .globl _start
_start:                         /* a0: hart id, a1: device tree */
    /* Only the first hart to arrive boots. A hart that launch.c is starting may arrive here too,
     * instead of at hart_entry: some OpenSBI releases let it run before they have stored its start
     * address. */
    lla t0, booted
    li t1, 1
    amoswap.w t1, t1, (t0)
    bnez t1, hart_entry

    lla t0, bss_start
    lla t1, bss_end
1:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, t1, 1b

    lla sp, boot_stack_end
    li tp, 0
    call prepare_hart
    tail boot_function
    .type _start, @function
    .size _start, . - _start

/* Clears the frame pointer, installs the trap handler, and masks every interrupt. */
prepare_hart:
    li s0, 0
    lla t0, trap_entry
    csrw stvec, t0
    csrw sie, zero
    ret

    /* Some OpenSBI releases also let a hart run before they have stored its argument, so a1 cannot
     * be trusted. Instead the hart waits until pending_launch points to a struct hart_launch with
     * its id. */
    .globl hart_entry
hart_entry:                     /* a0: hart id */
    lla t0, pending_launch
1:  ld a1, (t0)
    beqz a1, 1b
    fence r, rw                 /* pairs with the release in hart_start */
    ld t1, 16(a1)               /* launch->hart */
    bne t1, a0, 1b
    sd zero, (t0)
    mv sp, a1
    ld tp, 0(a1)                /* launch->cpu */
    call prepare_hart
    ld t0, 8(a1)                /* launch->run */
    jalr t0
    tail hart_stop

    .data
    .balign 8
    .globl pending_launch
pending_launch:
    .dword 0
booted:
    .word 0

    .bss
    .balign 16
    .globl boot_stack, boot_stack_end
boot_stack:
    .space BOOT_STACK_SIZE
boot_stack_end:
