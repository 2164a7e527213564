/* An interrupt at every instruction of each kind of call, on x86-64.
 *
 * The call runs with the trap flag set. At each instruction where interrupts are on, the process
 * forks: the child takes the interrupt there, finishes the call and checks the heap. A handler that
 * waited for the code that it interrupted would hang, and its alarm would fail the test. */
#define _GNU_SOURCE
#include <signal.h>
#include <sys/wait.h>
#include <ucontext.h>
#include <unistd.h>

#include "rig.h"

#define TRAP_FLAG 0x100
#define SLOTS 1200

static _Alignas(4096) char arena[4 * MIB];

static struct {
    char *top, *end; /* what the hook may give */
    struct held {
        uint8_t *start;
        size_t size;
    } held[SLOTS];
    void *stale;
    size_t faults, interrupts, failures;
    volatile bool stepping, is_child;
} test;

static void require(bool condition)
{
    if (!condition)
        _exit(1);
}

/* Like sbrk, and safe against the handler. */
static void *grow(void *context, size_t needed, size_t *granted)
{
    (void)context;
    bool were_off = interrupts_off;
    interrupts_off = true;
    char *memory = needed <= (size_t)(test.end - test.top) ? test.top : NULL;
    test.top += memory ? needed : 0;
    interrupts_off = were_off;
    *granted = needed;
    return memory;
}

static void release(void *context, void *memory, size_t size)
{
    (void)context;
    ((char *)memory)[0] = ((char *)memory)[size - 1] = 0x66;
}

static void on_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    require(fault->kind == KHEAP_FAULT_DOUBLE_FREE && fault->address == test.stale &&
            fault->caller);
    test.faults++;
}

static void note(size_t slot, uint8_t *block, size_t size)
{
    test.held[slot] = (struct held){block, size};
    if (block)
        block[0] = block[8 % size] = block[size - 1] = (uint8_t)slot;
}

static void take(size_t slot, size_t size, size_t align)
{
    note(slot, kheap_alloc_aligned(rig.heap, size, align), size);
}

static void check_held(size_t slot)
{
    struct held held = test.held[slot];
    require(!held.start ||
            (held.start[0] == (uint8_t)slot && held.start[8 % held.size] == (uint8_t)slot &&
             held.start[held.size - 1] == (uint8_t)slot));
}

static void give(size_t slot)
{
    check_held(slot);
    kheap_free(rig.heap, test.held[slot].start);
    test.held[slot].start = NULL;
}

static void resize(size_t slot, size_t size)
{
    uint8_t *block = kheap_realloc(rig.heap, test.held[slot].start, size);
    require(block && block[0] == (uint8_t)slot);
    note(slot, block, size);
}

/* The handler has slots 0 to 9, and the call under test those from 10 on. */
static void handle_interrupt(void)
{
    give(0);
    if (test.stale) { /* a sound free and then a double one, before the block can be used again */
        kheap_free(rig.heap, test.stale);
        require(test.faults == 1);
    }
    require(!kheap_alloc(rig.heap, sizeof arena));
    const size_t sizes[] = {16, 48, 48, 512, 2000, 4096, 20000};
    for (size_t i = 0; i < COUNT(sizes); i++)
        take(1 + i, sizes[i], sizes[i] == 4096 ? 4096 : 16);
    give(2);
    require(kheap_check(rig.heap) && rig_stats().blocks > 0);
}

static void on_step(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)info;
    greg_t *flags = &((ucontext_t *)context)->uc_mcontext.gregs[REG_EFL];
    *flags = test.stepping ? *flags | TRAP_FLAG : *flags & ~TRAP_FLAG;
    if (!test.stepping || interrupts_off)
        return;
    pid_t child = fork();
    if (!child) {
        test.stepping = false;
        test.is_child = true;
        *flags &= ~TRAP_FLAG;
        alarm(60);
        interrupts_off = true;
        handle_interrupt();
        interrupts_off = false;
        return;
    }
    int status;
    waitpid(child, &status, 0);
    test.interrupts++;
    test.failures += status != 0;
}

static void check_heap(void)
{
    size_t live = 0;
    for (size_t slot = 0; slot < SLOTS; slot++)
        live += test.held[slot].start != NULL;
    require(kheap_check(rig.heap) && rig_stats().blocks == live);
    for (size_t slot = 0; slot < SLOTS; slot++)
        give(slot);
    require(kheap_check(rig.heap) && rig_stats().blocks == 0);
}

/* The handler's block is a slot, as is the one that may become stale. */
static void open_heap(size_t size, size_t behind_hook)
{
    memset(&test, 0, sizeof test);
    test.top = arena + size;
    test.end = test.top + behind_hook;
    kheap_config_t config = {
        .grow = behind_hook ? grow : NULL, .release = release, .on_fault = on_fault};
    rig.heap = kheap_create(arena, size, &config);
    for (size_t i = 0; i < 12; i++) {
        take(0, 16, 16);
        take(9, 512, 16);
        if (i < 11)
            give(0), give(9);
    }
}

static void step_through(void (*call)(void))
{
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = on_step, .sa_flags = SA_SIGINFO}, NULL);
    test.stepping = true;
    __asm__ volatile("int3" ::: "memory");
    call();
    test.stepping = false;
    if (test.is_child) {
        check_heap();
        _exit(0);
    }
    assert_true(test.interrupts > 10);
    assert_int_equal(test.failures, 0);
}

#define CALL(name, statements)                                                                     \
    static void name(void)                                                                         \
    {                                                                                              \
        statements;                                                                                \
    }

CALL(take_small, take(10, 48, 16))
CALL(take_page, take(10, 4096, 4096))
CALL(take_large, take(10, 60000, 16))
CALL(take_too_much, require(!kheap_alloc(rig.heap, 3 * MIB)))
CALL(give_first, give(10))
CALL(lengthen, resize(10, 2 * test.held[10].size + 100))
CALL(try_to_lengthen, uint8_t *block = kheap_realloc(rig.heap, test.held[10].start, 4000);
     require(!block || block[0] == 10); if (block) note(10, block, 4000))
CALL(survey, require(kheap_check(rig.heap) && rig_stats().blocks > 0))
CALL(trim, kheap_trim(rig.heap))
CALL(flush, kheap_flush_cpu(rig.heap); kheap_usage(rig.heap, &(kheap_usage_t){0}))

/* The nth block of a size comes from the store, a new span, a refill or the cache. */
TEST(each_way_to_a_small_block)
{
    for (size_t earlier = 0; earlier < 9; earlier++) {
        open_heap(MIB, 0);
        for (size_t i = 0; i < earlier; i++)
            take(11 + i, 48, 16);
        test.stale = test.held[9].start;
        give(9);
        step_through(take_small);
    }
}

static size_t locks_taken(void)
{
    pid_t child = fork(); /* kheap_stats would empty the cache */
    if (!child)
        _exit((int)(rig_stats().locks % 256));
    int status;
    waitpid(child, &status, 0);
    return (size_t)WEXITSTATUS(status);
}

static void prepare_to_free(size_t earlier)
{
    open_heap(MIB, 0);
    for (size_t i = 300; i--;) /* so that those which get freed are slots */
        take(10 + i, 48, 16);
    for (size_t i = 0; i < earlier; i++)
        give(11 + i);
}

/* The first free, and then the first two that take the lock. */
TEST(each_way_to_free_a_small_block)
{
    size_t slow_frees = 0;
    for (size_t earlier = 0; earlier < (KHEAP_MAX_CPUS > 1 ? 280 : 1) && slow_frees < 2;
         earlier++) {
        prepare_to_free(earlier);
        size_t locks = locks_taken();
        give(10);
        bool is_slow = locks_taken() != locks;
        slow_frees += is_slow;
        prepare_to_free(earlier);
        if (is_slow || !earlier)
            step_through(give_first);
    }
    assert_int_equal(slow_frees, KHEAP_MAX_CPUS > 1 ? 2 : 0);
}

TEST(pages_and_large_blocks)
{
    open_heap(MIB, 0);
    for (int turn = 0; turn < 3; turn++) {
        step_through(take_page);
        step_through(give_first);
    }
    step_through(take_large);
    step_through(give_first);
}

TEST(each_way_to_resize)
{
    open_heap(MIB, 0);
    for (take(10, 20, 16); test.held[10].size < 1500; take(11, 3000, 16), give(11))
        step_through(lengthen);
}

TEST(sliding_down)
{
    open_heap(64 * KIB, 0);
    take(11, 3000, 16);
    take(10, 1500, 16);
    for (size_t slot = 12; take(slot, 1100, 16), test.held[slot].start; slot++)
        continue;
    give(11);
    step_through(try_to_lengthen);
}

TEST(growing_and_trimming)
{
    open_heap(64 * KIB, 2 * MIB);
    step_through(take_large);
    resize(10, 150000);
    give(10);
    step_through(trim);
}

TEST(the_last_resort)
{
    open_heap(128 * KIB, 64 * KIB);
    for (size_t slot = 10; slot < SLOTS; slot++)
        take(slot, 64, 16);
    for (size_t slot = 10; slot < SLOTS; slot++)
        if (slot % 100)
            give(slot);
    step_through(take_too_much);
}

TEST(walks_and_flushes)
{
    open_heap(128 * KIB, 0);
    take(10, 100, 16);
    step_through(survey);
    take(11, 100, 16);
    step_through(flush);
}

SUITE(CASE(each_way_to_a_small_block), CASE(each_way_to_free_a_small_block),
      CASE(pages_and_large_blocks), CASE(each_way_to_resize), CASE(sliding_down),
      CASE(growing_and_trimming), CASE(the_last_resort), CASE(walks_and_flushes))
