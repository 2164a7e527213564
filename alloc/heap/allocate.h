/* Allocating a block. `allocate`, near the end, is the body of each public call: it tries this
 * CPU's cache, and otherwise goes on to supply/place.h. The observers (scopes, sites and events)
 * are told either way; in a build without them, their calls are empty. */
#ifndef KHEAP_ALLOCATE_H
#define KHEAP_ALLOCATE_H

#include "../observe/observe.h"
#include "../supply/place.h"

/* Makes the metadata of a new block. It is inlined into each public function, so that a walk of the
 * stack starts there. `wrapped` says that `caller` called a wrapper, such as kmalloc, and not the
 * library itself. */
ALWAYS_INLINE struct call_metadata metadata_from(kheap_t *heap, size_t size, void *caller,
                                                 bool wrapped)
{
    (void)heap, (void)wrapped;
    struct call_metadata metadata = {.size = size};
    guard_note_caller(&metadata, caller);
    observe_site(heap, &metadata, caller, wrapped);
    return metadata;
}

#define metadata_for(heap, size) metadata_from(heap, size, CALLER, false)

/* Takes a block from the cache that the caller has entered, and writes its metadata. */
ALWAYS_INLINE bool take_from_own_cache(struct cache_use use, struct call_metadata metadata,
                                       size_t align, struct cache_answer *answer)
{
    (void)use;
    if (TRAILER_SIZE && (ptrdiff_t)metadata.size < 0 /* adding the trailer could wrap around */)
        return false;
    if (!cache_take(use, with_trailer(metadata.size), align, answer))
        return false;
    ASSUME(answer->usable <= CACHED_SIZE_MAX);
    trailer_write(answer->block, answer->usable, metadata);
    cache_unmark_late(answer);
    return true;
}

/* Which copy of the slow path a public call uses. A plain call is one whose alignment is always
 * 16. */
enum call_kind { PLAIN_CALL, ALIGNED_CALL, NO_WAIT_CALL };

ALWAYS_INLINE void *place_as(enum call_kind kind, kheap_t *heap, struct call_metadata metadata,
                             size_t align, size_t rejected_size)
{
    if (kind == NO_WAIT_CALL)
        return place_at_once(heap, metadata, align, rejected_size);
    if (kind == PLAIN_CALL && !OBSERVED)
        return place_plain(heap, metadata, rejected_size);
    return place_aligned(heap, metadata, align, rejected_size);
}

/* The slow path of a build with observers. It tries the cache again, as the fast path leaves that
 * out when a scope needs more than a quick update. */
OUTLINE void *allocate_observed(kheap_t *heap, struct call_metadata metadata, size_t align,
                                size_t rejected_size, enum call_kind kind)
{
    if (!observe_request(heap, &metadata))
        return NULL;
    struct cache_use use UNCLEARED;
    struct cache_answer answer = {.usable = rejected_size};
    if (KHEAP_SCOPES && heap_enter_cache(heap, &use)) {
        take_from_own_cache(use, metadata, align, &answer);
        cache_leave(use);
    }
    void *block =
        answer.block ? answer.block : place_as(kind, heap, metadata, align, answer.usable);
    if (block)
        observe_alloc(heap, block, metadata);
    else
        observe_failure(heap, metadata);
    return block;
}

/* Clears a new block's first page for KHEAP_SCAN, which would otherwise mistake the stale links of
 * free lists for pointers. */
INLINE void *wiped_for_scan(void *block, size_t size)
{
    return KHEAP_SCAN && block ? __builtin_memset(block, 0, min_size(size, PAGE)) : block;
}

ALWAYS_INLINE void *allocate(kheap_t *heap, struct call_metadata metadata, size_t align,
                             enum call_kind kind)
{
    observe_sampling(heap, &metadata);
    struct cache_use use UNCLEARED;
    struct cache_answer answer = {0};
    if (likely(heap_enter_cache(heap, &use))) {
        struct call_metadata quick = metadata;
        struct scope *scope = NULL;
        if (likely(observe_quick_request(heap, &quick, &scope) &&
                   take_from_own_cache(use, quick, align, &answer))) {
            observe_quick_alloc(heap, answer.block, quick, scope);
            cache_leave(use);
            return wiped_for_scan(answer.block, metadata.size);
        }
        cache_leave(use);
    }
    size_t rejected_size = answer.usable; /* what that field means after a miss */
    if (!OBSERVED)
        return place_as(kind, heap, metadata, align, rejected_size);
    return wiped_for_scan(allocate_observed(heap, metadata, align, rejected_size, kind),
                          metadata.size);
}

/* The public calls that are less often made share these copies of `allocate`. */
OUTLINE void *allocate_aligned(kheap_t *heap, struct call_metadata metadata, size_t align)
{
    return allocate(heap, metadata, align, ALIGNED_CALL);
}

OUTLINE void *allocate_at_once(kheap_t *heap, struct call_metadata metadata, size_t align)
{
    return allocate(heap, metadata, align, NO_WAIT_CALL);
}

#endif
