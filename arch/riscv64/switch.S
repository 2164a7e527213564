/* The switch between cooperative tasks. A task gives up the hart by calling context_switch, so only
 * the registers that a C function must preserve have to be saved. */

/* Stores or loads the registers in the order of struct context, in arch.h. */
.macro context_registers op, base
    .set offset, 0
    .irp register, ra, sp, s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11
    \op \register, offset(\base)
    .set offset, offset + 8
    .endr
.endm

    .section .text.context_switch, "ax"
    .globl context_switch
context_switch:
    context_registers sd, a0
    context_registers ld, a1
    ret
