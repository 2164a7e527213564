/* A request that the first try could not serve, as the steps of the slow path share it. */
#ifndef KHEAP_REQUEST_H
#define KHEAP_REQUEST_H

#include "../guard/trailer.h"

struct request;

/* Tries every way that there is without more memory. The caller holds the lock. Aligned calls and
 * realloc have ways of their own, which a program that never makes those calls need not link. */
typedef void retry_fn(kheap_t *heap, struct request *request);

struct request {
    struct metadata metadata;
    struct core_need need;
    void *block; /* the answer, once there is one */
    retry_fn *ask;
    bool is_optional; /* its call succeeds without it */
    bool skips_rebuild;
};

/* What a step took of a call's time, or two steps together. Only the loop in supply.h counts that
 * down. */
enum step {
    NO_STEP = -1, /* it could not help, and did nothing */
    FREE_STEP = 0,
    SHORT_STEP = 2,
    LONG_STEP = 3,
};

/* How far the slow path has come with a request. Each step looks here for what is left to try. */
struct search {
    struct request *request;
    ptrdiff_t time_left; /* a step that is not free starts only while there is some */
    bool has_tried;      /* the request, since the slow path began */

    size_t refused;         /* the least that `grow` has refused, or SIZE_MAX */
    uint8_t short_grants;   /* that came, and did not serve the request */
    struct stretch waiting; /* a grant that will be the block, once there is room for its record */

    bool may_give_back, has_ended_sweep;
    bool has_drained_quarantine;
    size_t cache_turn;
};

ALWAYS_INLINE bool has_waiting_grant(const struct search *search)
{
    return HAS_PAGE_BLOCKS && search->waiting.start;
}

/* A back end is promised a size of at least 1. */
INLINE size_t gross_size(struct metadata metadata)
{
    return TRAILER_SIZE ? with_trailer(metadata.size)
                        : metadata.size + (!BACKEND_FAST && !metadata.size);
}

COLD static void retry_plain(kheap_t *heap, struct request *request)
{
    request->block =
        with_metadata(heap, core_alloc(&heap->core, request->need.size, GRAIN), request->metadata);
}

COLD static void retry_aligned(kheap_t *heap, struct request *request)
{
    void *block = core_alloc(&heap->core, request->need.size, request->need.align);
    request->block = with_metadata(heap, block, request->metadata);
}

#endif
