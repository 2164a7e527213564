/* The checker, which CHECK=1 turns on, finds the first call of the back end that damages the heap.
 * It walks the whole heap before and after each call, and compares the two walks.
 *
 *   wrapper.c   stands between the library and the back end, and reports each call to the ledger
 *   ledger.c    walks the heap around each call, and judges what has changed
 *   table.c     holds the blocks that one walk has found
 *   blame.c     says which call is at fault, even when the back end traps or hangs
 *
 * The rest of the kernel uses only this header. Without CHECK=1 its calls compile to nothing. */
#ifndef CHECKER_H
#define CHECKER_H

#include "machine.h"

#if KERNEL_CHECK
/* Starts the checker; call it before the heap is created. It sets aside room to record `blocks`
 * blocks, live or free, unless the boot argument `blocks` gives another number. Only one hart may
 * use a heap that is being checked. */
void checker_start(const struct machine *machine, size_t blocks);

/* Tells the checker where the workload is, such as "round" 17, for use in its messages. */
void checker_step(const char *name, size_t number);

/* The trap handler calls this. If the back end was running, it prints which call trapped. */
void checker_explain_trap(void);

/* The workload's referee calls this when it finds damage, to explain how the checker missed it. */
void checker_explain_violation(void);
#else
#define checker_start(machine, blocks) ((void)(machine))
#define checker_step(name, number) ((void)0)
#define checker_explain_trap() ((void)0)
#define checker_explain_violation() ((void)0)
#endif

#endif
