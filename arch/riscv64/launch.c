/* The starting hart's half of a launch. The new hart's half is hart_entry, in entry.S. */
#include "launch.h"

#include <stdatomic.h>

#include "sbi.h"
#include "timer.h"

/* entry.S defines these two. The new hart sets pending_launch to NULL once it has found its launch
 * there. */
extern struct hart_launch *_Atomic pending_launch;
void hart_entry(void);

long hart_start(struct hart_launch *launch)
{
    atomic_store_explicit(&pending_launch, launch, memory_order_release);
    long error = sbi_call(SBI_HARTS, SBI_HART_START, launch->hart, (uintptr_t)hart_entry, 0).error;
    for (size_t turn = 1; !error && pending_launch; turn++)
        spin_politely(turn);
    return error;
}
