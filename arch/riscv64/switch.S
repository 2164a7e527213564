/* The two places where a hart's registers are put aside: a trap, and a switch of tasks. */

/* What a C function may clobber, and the frame pointer. */
.macro trap_registers op
    .set offset, 0
    .irp register, ra, s0, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
    \op \register, offset(sp)
    .set offset, offset + 8
    .endr
.endm
#define TRAP_FRAME_SIZE 144

/* In the order of struct context. */
.macro context_registers op, base
    .set offset, 0
    .irp register, ra, sp, s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11
    \op \register, offset(\base)
    .set offset, offset + 8
    .endr
.endm

    .section .text.trap_entry, "ax"
    .globl trap_entry
    .balign 4
trap_entry:
    addi sp, sp, -TRAP_FRAME_SIZE
    trap_registers sd
    li s0, 0                    /* a handler's call stack ends here */
    csrr a0, scause
    csrr a1, sepc
    csrr a2, stval
    call trap_dispatch
    trap_registers ld
    addi sp, sp, TRAP_FRAME_SIZE
    sret

    .section .text.context_switch, "ax"
    .globl context_switch
context_switch:
    context_registers sd, a0
    context_registers ld, a1
    ret
