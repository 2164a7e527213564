/* Works out which RAM is free, and hands it out through the library's page allocator, kheap_pages.
 * At boot, `usable` starts as the banks of RAM, and then each range that is in use is cut out of
 * it. */
#include "memory.h"

#include <kheap_pages.h>
#include <stdatomic.h>

#include "arch.h"
#include "console.h"

#define PAGE ((uint64_t)KHEAP_PAGE_SIZE)

/* These do not change after boot. `usable` has room for every bank, and for one more range for each
 * that is excluded, because an excluded range can split a usable one in two. */
static struct range usable[2 * MAX_RANGES + 3], all_ram;
static size_t usable_count, total;

/* The lock guards `pages`. It is seldom contended, so it need not be fair. */
static atomic_uint lock;
static kheap_pages_t pages;

static uintptr_t lock_pages(void)
{
    uintptr_t state = kheap_port_irq_save();
    for (size_t turn = 1; atomic_exchange_explicit(&lock, 1, memory_order_acquire); turn++)
        spin_politely(turn);
    return state;
}

static void unlock_pages(uintptr_t state)
{
    atomic_store_explicit(&lock, 0, memory_order_release);
    kheap_port_irq_restore(state);
}

/* Cuts `hole` out of the usable ranges. A range that becomes empty stays in the list, with its end
 * at or below its start. */
static void exclude(struct range hole)
{
    for (size_t i = usable_count; hole.start < hole.end && i--;) {
        struct range *range = &usable[i];
        if (hole.end <= range->start || hole.start >= range->end)
            continue;
        if (hole.start > range->start && hole.end < range->end)
            usable[usable_count++] = (struct range){hole.end, range->end};
        if (hole.start > range->start)
            range->end = hole.start;
        else
            range->start = hole.end;
    }
}

static bool is_reserved(const struct machine *machine, uint64_t address)
{
    for (size_t i = 0; i < machine->reserved.count; i++)
        if (address >= machine->reserved.range[i].start && address < machine->reserved.range[i].end)
            return true;
    return false;
}

/* Adds a bank of RAM to the usable ranges. Adjacent banks are merged, so that a block may lie
 * across them. Banks come in any order, so a new one may have a neighbour on each side. */
static void include(struct range bank)
{
    all_ram.start = usable_count && all_ram.start < bank.start ? all_ram.start : bank.start;
    all_ram.end = all_ram.end > bank.end ? all_ram.end : bank.end;
    for (size_t i = usable_count; i--;) {
        if (usable[i].end == bank.start)
            bank.start = usable[i].start;
        else if (usable[i].start == bank.end)
            bank.end = usable[i].end;
        else
            continue;
        usable[i] = usable[--usable_count];
    }
    usable[usable_count++] = bank;
}

void memory_init(const struct machine *machine)
{
    for (size_t i = 0; i < machine->memory.count; i++)
        include(machine->memory.range[i]);
    for (size_t i = 0; i < machine->reserved.count; i++)
        exclude(machine->reserved.range[i]);
    exclude(machine->initrd);

    /* If the firmware has not reserved the start of RAM, it may be anywhere below the kernel, so
     * all of that memory is excluded along with the kernel. */
    uint64_t first = is_reserved(machine, all_ram.start) ? (uintptr_t)kernel_start : all_ram.start;
    exclude((struct range){first, (uintptr_t)kernel_end});

    for (struct range *range = usable; range < usable + usable_count; range++) {
        if (range->start >= range->end)
            continue;
        size_t size = range->end - range->start;
        if (kheap_pages_add(&pages, (void *)range->start, size) == KHEAP_OVERLAP)
            panic("the device tree lists the memory at 0x%lx twice", range->start);
    }
    total = pages.free;
}

size_t memory_total(void)
{
    return total;
}

struct range memory_span(void)
{
    return all_ram;
}

size_t memory_free(void)
{
    uintptr_t state = lock_pages();
    size_t free = pages.free;
    unlock_pages(state);
    return free;
}

size_t memory_largest(void)
{
    uintptr_t state = lock_pages();
    size_t largest = kheap_pages_largest(&pages);
    unlock_pages(state);
    return largest;
}

void *memory_take(size_t size)
{
    uintptr_t state = lock_pages();
    void *taken = kheap_pages_alloc(&pages, size, PAGE);
    unlock_pages(state);
    return taken;
}

void *memory_demand(size_t size, const char *purpose)
{
    void *taken = memory_take(size);
    if (!taken)
        panic("no room for %s: %zu bytes are needed and the longest free run is %zu; raise MEM",
              purpose, size, memory_largest());
    return __builtin_memset(taken, 0, size);
}

void *memory_set_aside(size_t size, const char *purpose)
{
    void *taken = memory_demand(size, purpose);
    total -= (size + PAGE - 1) / PAGE * PAGE;
    return taken;
}

bool memory_is_taken(const void *start, size_t size)
{
    uintptr_t from = (uintptr_t)start;
    bool inside = false;
    for (const struct range *range = usable; range < usable + usable_count; range++) {
        uint64_t first = (range->start + PAGE - 1) / PAGE * PAGE, end = range->end / PAGE * PAGE;
        inside |= from >= first && from < end && size <= end - from;
    }
    uintptr_t state = lock_pages();
    bool taken = inside && !kheap_pages_any_free(&pages, start, size);
    unlock_pages(state);
    return taken;
}
