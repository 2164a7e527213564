/* Where harts enter the kernel. `tp` holds the CPU number, and a frame pointer of 0 ends every
 * call stack. */

#define BOOT_STACK_SIZE 16384

    .section .text.entry, "ax"
    .globl _start
_start:                         /* a0: hart id, a1: device tree */
    /* Firmware without hart management sends every hart here. The first one boots. */
    lla t0, booted
    li t1, 1
    amoswap.w t1, t1, (t0)
    bnez t1, park

    lla t0, bss_start
    lla t1, bss_end
1:  sd zero, (t0)
    addi t0, t0, 8
    bltu t0, t1, 1b

    lla sp, boot_stack + BOOT_STACK_SIZE
    li tp, 0
    call prepare_hart
    tail kernel_main

park:
    wfi
    j park

prepare_hart:
    li s0, 0
    lla t0, trap_entry
    csrw stvec, t0
    csrw sie, zero
    ret

    .section .text.hart_entry, "ax"
    .globl hart_entry
hart_entry:                     /* a1: struct hart_launch */
    fence r, rw                 /* pairs with the fence in hart_start */
    mv sp, a1
    ld tp, 0(a1)
    call prepare_hart
    ld t0, 8(a1)
    jalr t0
    tail hart_stop

    .data
    .balign 4
booted:
    .word 0

    .bss
    .balign 16
boot_stack:
    .space BOOT_STACK_SIZE
