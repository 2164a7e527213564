/* Every trap arrives here. trap_entry saves the registers on the stack of the interrupted code,
 * calls trap_dispatch in trap.c, and then resumes that code. */

/* Stores or loads the registers that a C function may clobber, and the frame pointer s0. */
.macro trap_registers op
    .set offset, 0
    .irp register, ra, s0, t0, t1, t2, t3, t4, t5, t6, a0, a1, a2, a3, a4, a5, a6, a7
    \op \register, offset(sp)
    .set offset, offset + 8
    .endr
.endm
#define TRAP_PC 136
#define TRAP_FRAME_SIZE 144

/* The .cfi lines let a debugger unwind through a trap. It finds the interrupted pc in this column
 * of the unwind table, which comes after the columns of the real registers. */
#define PC_COLUMN 64

    .section .text.trap_entry, "ax"
    .globl trap_entry
    .balign 4
    .cfi_sections .debug_frame
trap_entry:
    .cfi_startproc
    .cfi_signal_frame
    .cfi_return_column PC_COLUMN
    addi sp, sp, -TRAP_FRAME_SIZE
    .cfi_def_cfa_offset TRAP_FRAME_SIZE
    trap_registers sd
    .cfi_rel_offset ra, 0
    .cfi_rel_offset s0, 8
    li s0, 0                    /* a handler's call stack ends here */
    csrr a0, scause
    csrr a1, sepc
    sd a1, TRAP_PC(sp)
    .cfi_rel_offset PC_COLUMN, TRAP_PC
    csrr a2, stval
    call trap_dispatch

    /* This store-conditional drops any reservation that the handler has left behind, so that an
     * interrupted LR/SC sequence fails and starts again. */
    addi t0, sp, TRAP_PC
    sc.d zero, zero, (t0)

    trap_registers ld
    addi sp, sp, TRAP_FRAME_SIZE
    sret
    .cfi_endproc
