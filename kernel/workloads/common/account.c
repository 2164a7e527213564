/* The account combines what the workload knows it holds with a walk of the heap, which finds the
 * holes. Whatever else the heap was granted is the allocator's overhead. */
#include "account.h"

#include "console.h"
#include "heap.h"
#include "memory.h"

/* A hole counts as large enough for a request only if it has this many bytes to spare, for the back
 * end's header and for whatever the guard or an observer adds. */
#define SPARE_ROOM (KHEAP_GUARD || KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS ? 192 : 64)

/* A census sums up what a walk of the heap has found. */
struct census {
    size_t blocks, free, longest_hole;
    const void *fitting_hole; /* a hole that is large enough for the failed request, or NULL */
};

static void count(void *context, void *start, size_t size, bool live)
{
    struct census *census = context;
    if (live) {
        census->blocks++;
        return;
    }
    census->free += size;
    if (size > census->longest_hole)
        census->longest_hole = size;
    struct heap_request failed = heap_failed_request();
    size_t padding = -(uintptr_t)start & (failed.align - 1);
    if (size >= padding + failed.size + SPARE_ROOM)
        census->fitting_hole = start;
}

void account_for_memory(kheap_t *heap, struct holdings holdings)
{
    struct census census = {0};
    kheap_walk(heap, count, &census);
    size_t unused = heap_granted() - holdings.kept_bytes - holdings.other_bytes;
    size_t largest = kheap_largest(heap);
    bool adds_up =
        census.blocks == holdings.blocks && largest <= census.free && census.free <= unused;

    print(
        "Where the %zu bytes went:\n%12zu  kept items\n%12zu  the pool, and the unfinished round\n",
        memory_total(), holdings.kept_bytes, holdings.other_bytes);
    if (adds_up)
        print("%12zu  the allocator's overhead\n%12zu  free holes, the largest %zu\n",
              unused - census.free, census.free, census.longest_hole);
    else
        print("%12zu  the allocator's overhead, and free holes\n", unused);
    print("%12zu  bytes of pages never taken, the longest stretch %zu\n", memory_free(),
          memory_largest());
    if (!adds_up)
        print("The walk is incomplete, or the heap is wrong: it met %zu of %zu live blocks and %zu "
              "free bytes, and backend_largest offers %zu.\n",
              census.blocks, holdings.blocks, census.free, largest);
    heap_explain_failure();
    if (adds_up && census.fitting_hole)
        print("At %p a hole would have fitted, and backend_alloc missed it.\n",
              census.fitting_hole);
    else if (adds_up && census.longest_hole >= heap_failed_request().size)
        print("The largest hole may lack room for a header.\n");
    print("For a picture, run `make report` with the same settings.\n");
}
