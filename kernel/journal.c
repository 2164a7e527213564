/* Writes the journal to the console. Lines that start with @kheap1 imitate the heap's own event
 * log, and those that start with @kheap-stress1 add what only the stress test knows. */
#include "journal.h"

#if KERNEL_JOURNAL
#include <kheap_events.h>

#include "arch.h"
#include "console.h"
#include "memory.h"

static struct {
    size_t allocs, frees, live, peak, granted;
    uint32_t placed_parts;  /* bit n is set once the call site of part n has been written */
    struct range unwritten; /* contiguous grants that have not been written yet */
} journal;

void journal_begin(const struct machine *machine, size_t keep)
{
    struct range ram = memory_span();
    print("@kheap-stress1 begin %zx %lx %lx %zx;\n", keep, ram.start, ram.end, memory_total());
    for (const struct range *range = machine->reserved.range;
         range < machine->reserved.range + machine->reserved.count; range++)
        print("@kheap-stress1 firmware %lx %lx;\n", range->start, range->end);
    print("@kheap-stress1 kernel %zx %zx;\n@kheap1 begin 0;\n", (uintptr_t)kernel_start,
          (uintptr_t)kernel_end);
}

static void write_grants(void)
{
    struct range *grants = &journal.unwritten;
    size_t sequence = journal.allocs + journal.frees;
    if (grants->start == grants->end)
        return;
    print("@kheap-stress1 grant %zx %lx %lx;\n@kheap1 reserved %zx %zx;\n", sequence, grants->start,
          grants->end, sequence, journal.granted);
    grants->start = grants->end;
}

/* A back end may grow by thousands of single pages. So a page that directly follows the previous
 * grant is not written at once, and such pages share a line. */
void journal_grant(const void *start, size_t size)
{
    bool adjoins = (uintptr_t)start == journal.unwritten.end;
    if (!adjoins) {
        write_grants();
        journal.unwritten.start = (uintptr_t)start;
    }
    journal.unwritten.end = (uintptr_t)start + size;
    journal.granted += size;
    if (!adjoins || size > KHEAP_PAGE_SIZE)
        write_grants();
}

/* Writes an event whose time is the block's round, and whose site is the block's part plus 1. */
static void write_event(unsigned kind, struct journal_block block)
{
    write_grants();
    print("@kheap1 event %zx %x %zx 0 0 %zx %zx %zx %zx;\n", journal.allocs + journal.frees, kind,
          block.round, block.part + 1, (uintptr_t)block.start, (uintptr_t)block.start, block.size);
}

void journal_alloc(struct journal_block block)
{
    if (!(journal.placed_parts >> block.part & 1))
        print("@kheap1 frame %zx 0 %zx;\n", block.part + 1, (uintptr_t)__builtin_return_address(0));
    journal.placed_parts |= 1u << block.part;
    write_event(KHEAP_EVENT_ALLOC, block);
    journal.allocs++;
    journal.live += block.size;
    if (journal.live > journal.peak)
        journal.peak = journal.live;
}

void journal_free(struct journal_block block)
{
    write_event(KHEAP_EVENT_FREE, block);
    journal.frees++;
    journal.live -= block.size;
}

void journal_end(void)
{
    write_grants();
    print("@kheap1 end %zx %zx 0 0 %zx %zx 0;\n", journal.allocs, journal.frees, journal.live,
          journal.peak);
}
#endif
