/* Allocating a block: from the cache if that has one, with the observers told either way. */
#ifndef KHEAP_ALLOCATE_H
#define KHEAP_ALLOCATE_H

#include "../observe/observe.h"
#include "../supply/place.h"

/* Inlined into each public function, to see who called it: directly, or through a wrapper. */
ALWAYS_INLINE struct metadata metadata_from(kheap_t *heap, size_t size, void *caller, bool wrapped)
{
    (void)heap, (void)wrapped;
    struct metadata metadata = {.size = size};
    guard_note_caller(&metadata, caller);
    observe_site(heap, &metadata, caller, wrapped);
    return metadata;
}

#define metadata_for(heap, size) metadata_from(heap, size, CALLER, false)

ALWAYS_INLINE bool take_from_cache(struct cache_use use, struct metadata metadata, size_t align,
                                   struct cache_answer *answer)
{
    (void)use;
    if ((TRAILER_SIZE && (ptrdiff_t)metadata.size < 0 /* the sum could wrap */) ||
        !cache_take(use, with_trailer(metadata.size), align, answer))
        return false;
    ASSUME(answer->usable <= CACHED_SIZE_MAX);
    trailer_write(answer->block, answer->usable, metadata);
    cache_unmark_late(answer);
    return true;
}

/* Which slow path a call has. One whose alignment is always 16 is plain. */
enum call_kind { PLAIN_CALL, ALIGNED_CALL, NO_WAIT_CALL };

ALWAYS_INLINE void *place_as(enum call_kind kind, kheap_t *heap, struct metadata metadata,
                             size_t align, size_t rejected_size)
{
    return kind == NO_WAIT_CALL              ? place_at_once(heap, metadata, align, rejected_size)
           : kind == PLAIN_CALL && !OBSERVED ? place_plain(heap, metadata, rejected_size)
                                             : place_aligned(heap, metadata, align, rejected_size);
}

/* A scope may have kept the call from trying the cache. */
OUTLINE void *allocate_observed(kheap_t *heap, struct metadata metadata, size_t align,
                                size_t rejected_size, enum call_kind kind)
{
    if (!observe_request(heap, &metadata))
        return NULL;
    struct cache_use use UNCLEARED;
    struct cache_answer answer = {.usable = rejected_size};
    if (KHEAP_SCOPES && heap_enter_cache(heap, &use)) {
        take_from_cache(use, metadata, align, &answer);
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

/* To a scan, what is left in a new block, the free lists' links above all, looks like pointers. */
INLINE void *wiped_for_scan(void *block, size_t size)
{
    return KHEAP_SCAN && block ? __builtin_memset(block, 0, min_size(size, PAGE)) : block;
}

ALWAYS_INLINE void *allocate(kheap_t *heap, struct metadata metadata, size_t align,
                             enum call_kind kind)
{
    observe_sampling(heap, &metadata);
    struct cache_use use UNCLEARED;
    struct cache_answer answer = {0};
    if (likely(heap_enter_cache(heap, &use))) {
        struct metadata quick = metadata;
        struct scope *scope = NULL;
        if (likely(observe_quick_request(heap, &quick, &scope) &&
                   take_from_cache(use, quick, align, &answer))) {
            observe_quick_alloc(heap, answer.block, quick, scope);
            cache_leave(use);
            return wiped_for_scan(answer.block, metadata.size);
        }
        cache_leave(use);
    }
    if (!OBSERVED)
        return place_as(kind, heap, metadata, align, answer.usable);
    return wiped_for_scan(allocate_observed(heap, metadata, align, answer.usable, kind),
                          metadata.size);
}

/* One copy, for the other calls. */
OUTLINE void *allocate_aligned(kheap_t *heap, struct metadata metadata, size_t align)
{
    return allocate(heap, metadata, align, ALIGNED_CALL);
}

OUTLINE void *allocate_at_once(kheap_t *heap, struct metadata metadata, size_t align)
{
    return allocate(heap, metadata, align, NO_WAIT_CALL);
}

#endif
