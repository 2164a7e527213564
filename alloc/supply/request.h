/* What the steps of the slow path share: the request that found no room, and a record of what has
 * been tried for it. supply.h has the loop that makes the steps. */
#ifndef KHEAP_REQUEST_H
#define KHEAP_REQUEST_H

#include "../guard/trailer.h"

struct request;

/* Tries to serve the request from the memory that the heap has, and sets request->block if it can.
 * The caller holds the lock. Aligned calls and realloc each have their own such function, so that a
 * program that never makes those calls does not link their code. */
typedef void retry_fn(kheap_t *heap, struct request *request);

struct request {
    struct call_metadata metadata; /* has the size that the user asked for */
    struct core_need need;         /* what the back end is asked for, the trailer included */
    void *block;                   /* the answer, once there is one */
    retry_fn *retry;
    bool is_optional; /* the call succeeds even without a block, as a shrinking realloc does */
    bool skips_housekeeping; /* the call ends as soon as it has its block */
};

/* The result of a step is what it cost of the call's time. The unit is arbitrary: a short step is a
 * few thousand instructions at worst. The costs of two steps may be added. */
enum supply_step {
    NO_STEP = -1,      /* the step did not apply, and did nothing */
    COSTLESS_STEP = 0, /* it did something that is cheap, or that the time bounds leave out */
    SHORT_STEP = 2,
    LONG_STEP = 3,
};

/* What has been tried for a request. Each step looks here to see whether it still applies. */
struct supply_search {
    struct request *request;
    ptrdiff_t time_left; /* at 0 or less, a call only finishes the growth that it has begun */
    bool has_tried;      /* the loop has had a turn since the search started */

    /* Growing: see grow.h. */
    size_t refused;        /* the smallest size that `grow` has refused, or SIZE_MAX */
    uint8_t futile_grants; /* grants of the size asked for that did not serve the request */
    struct heap_stretch
        waiting; /* a grant that will be the block, once there is room for its record */

    /* Giving back, so that the hook has memory to give: see give_back.h. */
    bool may_give_back;   /* that is allowed, and has not been tried to the end */
    bool has_ended_sweep; /* one sweep has come to its end during this search */

    /* Taking idle memory back: see reclaim.h. */
    bool has_drained_quarantine;
    size_t cache_turn; /* how far drain_next_cache has come */
};

ALWAYS_INLINE bool has_waiting_grant(const struct supply_search *search)
{
    return HAS_PAGE_BLOCKS && search->waiting.start;
}

/* Whether the hook has refused or granted something that the search has yet to act on. Giving
 * memory back clears a refusal, so this can become false again. */
ALWAYS_INLINE bool growth_is_under_way(const struct supply_search *search)
{
    return search->refused != SIZE_MAX || search->futile_grants || has_waiting_grant(search);
}

/* The size to ask the back end for. backend.h promises that it is at least 1, but a back end with a
 * fast path takes 0 too, which spares that path the test. */
INLINE size_t gross_size(struct call_metadata metadata)
{
    if (TRAILER_SIZE)
        return with_trailer(metadata.size);
    return BACKEND_FAST ? metadata.size : metadata.size + !metadata.size; /* 0 becomes 1 */
}

COLD static void retry_plain(kheap_t *heap, struct request *request)
{
    void *block = core_alloc(&heap->core, request->need.size, GRAIN);
    request->block = with_metadata(heap, block, request->metadata);
}

COLD static void retry_aligned(kheap_t *heap, struct request *request)
{
    void *block = core_alloc(&heap->core, request->need.size, request->need.align);
    request->block = with_metadata(heap, block, request->metadata);
}

#endif
