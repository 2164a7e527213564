/* Connects the heap to the page allocator, and remembers enough about the latest grant and the
 * latest failure to explain them to someone who is debugging a back end. */
#include "heap.h"

#include <stdatomic.h>

#include "console.h"
#include "journal.h"
#include "memory.h"
#include "options.h"
#include "recorder.h"

/* The policies are in the order of the words that heap_start passes to option_choice. */
static enum policy { GROW_EXACT, GROW_DOUBLE, GROW_REQUEST, GROW_ALL, GROW_NEVER } policy;

/* `granted` is the heap's size, and `first_refused` is the size of the first grant that `grow`
 * could not make, or 0. They are atomic because several harts may grow the heap at once. */
static atomic_size_t granted, first_refused;

/* These describe the latest call of `grow`, the latest failed request and the latest grant. */
static atomic_size_t hook_asked, hook_gave, failed_size, failed_align, grant_start, grant_size;

/* Returns the size that the ArceOS exercise would grant: the heap's total or the request, whichever
 * is larger, rounded up to a power of two. GROW_REQUEST takes the total to be 0. */
static size_t exercise_grant(size_t needed)
{
    size_t size = KHEAP_PAGE_SIZE, total = policy == GROW_DOUBLE ? granted : 0;
    while (size < needed || size < total)
        size *= 2;
    return size;
}

static void *grow(void *context, size_t needed, size_t *size)
{
    (void)context;
    *size = policy == GROW_EXACT ? needed : exercise_grant(needed);
    /* Under the exercise's two policies, one refusal is final. */
    void *pages = policy != GROW_EXACT && first_refused ? NULL : memory_take(*size);
    hook_asked = needed;
    hook_gave = pages ? *size : 0;
    if (pages) {
        granted += *size;
        grant_start = (uintptr_t)pages;
        grant_size = *size;
        journal_grant(pages, *size);
    } else if (!first_refused) {
        first_refused = *size;
    }
    return pages;
}

static bool note_failure(void *context, size_t size, size_t align)
{
    (void)context;
    failed_size = size;
    failed_align = align;
    return false;
}

void heap_report_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    const char *kind = kheap_fault_name(fault->kind);
    if (KHEAP_GUARD && fault->allocated_by)
        crash("%s of %p (%zu bytes, allocated at %p), met at %p", kind, fault->address, fault->size,
              fault->allocated_by, fault->caller);
    crash("%s of %p (%zu bytes), met at %p", kind, fault->address, fault->size, fault->caller);
}

kheap_t *heap_start(size_t size, kheap_config_t config)
{
    policy = (enum policy)option_choice("grow", "exact double request all never");
    config.grow = policy >= GROW_ALL ? NULL : grow;
    config.on_fault = heap_report_fault;
    config.on_exhausted = note_failure;
    size += recorder_configure(&config);

    void *first = memory_demand(size, "the heap");
    journal_grant(first, size);
    kheap_t *heap = kheap_create(first, size, &config);
    if (!heap)
        panic("the heap's own state does not fit in its first %zu bytes", size);
    granted += size;
    recorder_start(heap);
    while (policy == GROW_ALL && (size = memory_largest())) {
        void *pages = memory_take(size);
        journal_grant(pages, size);
        if (kheap_add_region(heap, pages, size) != KHEAP_OK)
            panic("the heap refused the %zu bytes at %p", size, pages);
        granted += size;
    }
    return heap;
}

size_t heap_granted(void)
{
    return granted;
}

struct heap_request heap_failed_request(void)
{
    return (struct heap_request){failed_size, failed_align};
}

void heap_explain_growth(void)
{
    if (grant_size)
        print("The heap last grew by %zu bytes, at 0x%zx\n", (size_t)grant_size,
              (size_t)grant_start);
}

void heap_explain_failure(void)
{
    print("The request that failed was for %zu bytes, aligned to %zu.\n", (size_t)failed_size,
          (size_t)failed_align);
    if (!hook_asked)
        return;
    print("The grow hook was last asked for %zu bytes, and gave %zu.\n", (size_t)hook_asked,
          (size_t)hook_gave);
    if (!first_refused)
        print("It refused nothing: perhaps backend_need is too small, or backend_alloc misses new "
              "memory.\nTo grow early, use backend_wants_page.\n");
    else if (policy != GROW_EXACT)
        print("This GROW rounds up. Its first refusal, of %zu bytes, was final.\n",
              (size_t)first_refused);
    if (first_refused && policy == GROW_DOUBLE)
        print("With GROW=double, a grant is at least as large as the heap.\n");
}

void heap_verify(kheap_t *heap)
{
    if (!kheap_check(heap))
        crash("kheap_check finds the heap damaged");
}
