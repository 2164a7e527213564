/* Replays a trace of heap calls, and counts the instructions of each. The trace comes as the
 * initrd, in the form of common/packed_trace.h.
 *
 * Every block is checked too. It is filled with a byte that must still be there when it is freed,
 * and it is marked in the shadow, a bitmap of all RAM, so that an overlap shows at once. */
#include <kheap_events.h>
#include <kheap_scopes.h>

#include "checker/checker.h"
#include "console.h"
#include "common/costs.h"
#include "heap.h"
#include "memory.h"
#include "options.h"
#include "common/packed_trace.h"
#include "recorder.h"
#include "common/referee.h"
#include "workload.h"

/* Each bit of the shadow covers this many bytes. The boot argument align=8 lowers the alignment
 * that blocks must have to this size, for the other allocators in the benchmarks. */
#define GRAIN 8

/* A slot holds one of the trace's blocks. */
struct slot {
    uint8_t *block;
    size_t size, step; /* `step` is the number of the op that made the block, from 1 */
};

/* The replay prints its progress after this many instructions, so that scripts/qemu.sh does not
 * take it for a hang. */
#define HEARTBEAT_INSTRUCTIONS ((uint64_t)1 << 29)

/* The tables of CHECK=1 need an entry for each block and one for a hole beside it. These extra
 * entries are for the free blocks of slabs and regions. */
#define CHECKED_EXTRA_BLOCKS 16384

static struct {
    kheap_t *heap;
    struct slot *slots;
    uint64_t *shadow; /* a bit for each grain of RAM, set where a block is live */
    uintptr_t ram_start;
    size_t align, step, live, peak;
    bool natural, scatters;    /* the boot arguments natural=1 and scatter=1 */
    size_t grants, skipped;    /* the reserve's grants, and the bytes left between them */
    char *reserve, *top, *end; /* the reserve's start, its first unused byte, and its end */
    struct costs costs;
    uint64_t worst_without_copy; /* the worst cost of any op but a realloc */
} replay;

static struct subject subject_of(size_t slot)
{
    return (struct subject){"op", replay.step + 1,          "block",
                            slot, replay.slots[slot].block, replay.slots[slot].size};
}

static uint8_t fill_of(size_t slot)
{
    return (uint8_t)(slot * 151 + 7);
}

/* Returns how many bits of the shadow a block takes. An empty block takes one, because it too must
 * have an address of its own. */
static size_t grains(size_t size)
{
    return size ? (size + GRAIN - 1) / GRAIN : 1;
}

/* Flips the block's bits in the shadow, from grain `from` up to grain `to`. Returns true if any of
 * them was set before. */
static bool flip_shadow(const void *block, size_t from, size_t to)
{
    size_t first = ((uintptr_t)block - replay.ram_start) / GRAIN;
    uint64_t were_set = 0;
    for (size_t bit = first + from, count; bit < first + to; bit += count) {
        count = 64 - bit % 64 < first + to - bit ? 64 - bit % 64 : first + to - bit;
        uint64_t mask = UINT64_MAX >> (64 - count) << bit % 64;
        were_set |= replay.shadow[bit / 64] & mask;
        replay.shadow[bit / 64] ^= mask;
    }
    return were_set;
}

/* The shadow shows only that the slot's block overlaps some other block. This function searches the
 * slots for that block, and reports both. */
static _Noreturn void reject_overlap(size_t slot)
{
    struct subject block = subject_of(slot), other;
    uintptr_t first = (uintptr_t)block.start / GRAIN;
    for (size_t candidate = 0;; candidate++) {
        other = subject_of(candidate);
        uintptr_t other_first = (uintptr_t)other.start / GRAIN;
        if (candidate != slot && first < other_first + grains(other.size) &&
            other_first < first + grains(block.size))
            break;
    }
    other.step = replay.slots[other.number].step;
    referee_reject_pair(&block, &other, "overlaps a live block", 0);
}

/* Checks and fills a slot's new block, which replaces `old`. After a realloc that moved the block,
 * the old contents must have been copied. If the block has not moved they are left to be checked
 * later, so that a long series of reallocs does not take quadratic time. */
static void admit(size_t slot, void *block, size_t size, struct slot old)
{
    if (!block)
        panic("out of memory at op %zu, for %zu bytes with %zu live; raise MEM", replay.step + 1,
              size, replay.live);
    replay.slots[slot] = (struct slot){block, size, replay.step + 1};
    struct subject subject = subject_of(slot);
    referee_check_place(&subject, replay.align);

    size_t kept = old.size < size ? old.size : size;
    size_t shared = block == old.block ? grains(kept) : 0;
    if (old.block)
        flip_shadow(old.block, shared, grains(old.size));
    if (flip_shadow(block, shared, grains(size)))
        reject_overlap(slot);
    if (block != old.block)
        referee_check_bytes(&subject, 0, kept, fill_of(slot));
    __builtin_memset((uint8_t *)block + kept, fill_of(slot), size - kept);

    replay.live += size - old.size;
    if (replay.live > replay.peak)
        replay.peak = replay.live;
}

static void check_slot(size_t slot, size_t from)
{
    struct subject subject = subject_of(slot);
    if (from < subject.size)
        referee_check_bytes(&subject, from, subject.size, fill_of(slot));
}

/* The four timed calls are not inlined, so their arguments are already in the right registers, and
 * little but the heap's own instructions is counted. */
__attribute__((noinline)) static void *timed_alloc(kheap_t *heap, size_t size)
{
    void *block;
    COSTS_MEASURE(&replay.costs, block = kheap_alloc(heap, size));
    return block;
}

__attribute__((noinline)) static void *timed_aligned(kheap_t *heap, size_t size, size_t align)
{
    void *block;
    COSTS_MEASURE(&replay.costs, block = kheap_alloc_aligned(heap, size, align));
    return block;
}

__attribute__((noinline)) static void *timed_realloc(kheap_t *heap, void *block, size_t size)
{
    COSTS_MEASURE(&replay.costs, block = kheap_realloc(heap, block, size));
    return block;
}

__attribute__((noinline)) static void timed_free(kheap_t *heap, void *block)
{
    COSTS_MEASURE(&replay.costs, kheap_free(heap, block));
}

static void run_op(enum op_kind kind, size_t slot, size_t size)
{
    struct slot old = replay.slots[slot];
    uint64_t spent = replay.costs.total;
    check_slot(slot, size); /* the bytes that this op gives up */
    size_t align = replay.natural ? natural_alignment(size) : 0;
    if (kind == OP_ALLOC && align) {
        admit(slot, timed_aligned(replay.heap, size, align), size, old);
        struct subject subject = subject_of(slot);
        referee_check_place(&subject, align);
    } else if (kind == OP_ALLOC) {
        admit(slot, timed_alloc(replay.heap, size), size, old);
    } else if (kind == OP_REALLOC) {
        admit(slot, timed_realloc(replay.heap, old.block, size), size, old);
    } else {
        timed_free(replay.heap, old.block);
        if (old.block)
            flip_shadow(old.block, 0, grains(old.size));
        replay.live -= old.size;
        replay.slots[slot] = (struct slot){0};
    }
    spent = replay.costs.total - spent;
    if (kind != OP_REALLOC && spent > replay.worst_without_copy)
        replay.worst_without_copy = spent;
}

/* Sets the observers to work, so that benchmarks can measure their cost. The boot argument `scopes`
 * gives the number of nested scopes to enter, and `sample` records one block in that many. */
static void start_observers(void)
{
#if KHEAP_SCOPES
    kheap_scope_t scope = KHEAP_NO_SCOPE;
    for (size_t depth = option_number("scopes", 0, 0, 3); depth; depth--)
        kheap_scope_open(replay.heap, "replay", scope, 0, &scope);
    kheap_scope_enter(replay.heap, scope);
#endif
#if KHEAP_EVENTS
    kheap_events_sample(replay.heap, option_number("sample", 1, 0, SIZE_MAX));
#endif
}

/* The replay drains the event ring after every op, so the ring never fills. */
static void drain_events(void)
{
#if KHEAP_EVENTS
    for (kheap_event_t event; kheap_events_drain(replay.heap, 0, &event, 1);)
        recorder_write(&event);
#endif
}

static const struct trace *find_trace(struct range initrd)
{
    const struct trace *trace = (const void *)initrd.start;
    size_t size = initrd.end - initrd.start;
    if (size < sizeof *trace || trace->magic != TRACE_MAGIC ||
        trace->count != (size - sizeof *trace) / sizeof *trace->op)
        panic(
            "the initrd is no packed trace of version 1: use make run WORKLOAD=replay TRACE=file");
    return trace;
}

static void *grow_from_reserve(void *context, size_t needed, size_t *granted)
{
    (void)context;
    size_t gap = replay.scatters ? gap_before_grant(replay.grants++) : 0;
    if (gap + needed > (size_t)(replay.end - replay.top))
        return NULL;
    replay.skipped += gap;
    replay.top += gap + needed;
    *granted = needed;
    return replay.top - needed;
}

/* Creates the heap. With the boot argument `reserve`, the heap grows out of a reserve of that many
 * bytes instead of the page allocator. That hook costs next to nothing, so the counts are the
 * heap's own. With scatter=1 as well, no two grants are contiguous. */
static kheap_t *start_heap(void)
{
    size_t size = option_number("heap", HEAP_START_SIZE, 1, SIZE_MAX / 4);
    size_t reserve = option_number("reserve", 0, 0, SIZE_MAX / 4);
    if (!reserve)
        return heap_start(size, (kheap_config_t){0});
    replay.scatters = option_number("scatter", 0, 0, 1);
    replay.reserve = memory_demand(size + reserve, "the heap");
    replay.top = replay.reserve + size;
    replay.end = replay.top + reserve;
    kheap_t *heap =
        kheap_create(replay.reserve, size, &(kheap_config_t){.grow = grow_from_reserve});
    if (!heap)
        panic("the heap's own state does not fit in its first %zu bytes", size);
    return heap;
}

static void print_results(size_t count)
{
    const struct costs *costs = &replay.costs;
    if (costs_are_counted())
        print("Instructions per call: mean %lu.%lu, 99th percentile %lu, worst %lu (%lu without "
              "realloc)\n",
              costs_mean(costs) / 10, costs_mean(costs) % 10, costs_percentile(costs, 99),
              costs->worst, replay.worst_without_copy);
    print("Replayed: %zu ops, peak %zu bytes live, in a heap of %zu\n", count, replay.peak,
          heap_granted() + (size_t)(replay.top - replay.reserve) - replay.skipped);
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    (void)boot_hart;
    const struct trace *trace = find_trace(machine->initrd);
    struct range ram = memory_span();
    replay.ram_start = ram.start;
    replay.align = option_choice("align", "16 8") ? GRAIN : KHEAP_ALIGNMENT;
    replay.shadow = memory_demand((ram.end - ram.start) / GRAIN / 8 + 8, "the referee");
    replay.slots = memory_demand(trace->slots * sizeof *replay.slots, "the trace's blocks");
    replay.natural = option_number("natural", 0, 0, 1);
    checker_start(machine, 2 * trace->slots + CHECKED_EXTRA_BLOCKS);
    checker_step("op", 0);
    replay.heap = start_heap();
    start_observers();

    uint64_t last_heartbeat = instructions_retired();
    for (; replay.step < trace->count; replay.step++) {
        uint64_t op = trace->op[replay.step];
        checker_step("op", replay.step + 1);
        run_op(op_kind(op), op_slot(op), op_size(op));
        drain_events();
        if (replay.step % 16 == 0 &&
            instructions_retired() - last_heartbeat > HEARTBEAT_INSTRUCTIONS) {
            print("At op %zu of %lu\n", replay.step, trace->count);
            last_heartbeat = instructions_retired();
        }
    }
    for (size_t slot = 0; slot < trace->slots; slot++)
        check_slot(slot, 0);
    heap_verify(replay.heap);
    print_results(trace->count);
}
