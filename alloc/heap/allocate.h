/* Allocating a block: from the cache if that has one, with the observers told either way. */
#ifndef KHEAP_ALLOCATE_H
#define KHEAP_ALLOCATE_H

#include "../observe/observe.h"
#include "../supply/place.h"

/* Inlined into each public function, to see who called it: directly, or through a wrapper. */
ALWAYS_INLINE struct label label_from(kheap_t *heap, size_t size, void *caller, bool wrapped)
{
    (void)heap, (void)wrapped;
    struct label label = {.size = size};
    guard_note_caller(&label, caller);
    observe_site(heap, &label, caller, wrapped);
    return label;
}

#define label_for(heap, size) label_from(heap, size, CALLER, false)

ALWAYS_INLINE bool take_labelled(struct cache_use use, struct label label, size_t align,
                                 struct cache_answer *answer)
{
    (void)use;
    if ((TRAILER_SIZE && (ptrdiff_t)label.size < 0 /* the sum could wrap */) ||
        !cache_take(use, with_trailer(label.size), align, answer))
        return false;
    ASSUME(answer->usable <= CACHED_SIZE_MAX);
    trailer_write(answer->block, answer->usable, label);
    cache_unmark_labelled(answer);
    return true;
}

/* Which slow path a call has. One whose alignment is always 16 is plain. */
enum manner { PLAIN_CALL, ALIGNED_CALL, NO_WAIT_CALL };

ALWAYS_INLINE void *place_as(enum manner manner, kheap_t *heap, struct label label, size_t align,
                             size_t turned_away)
{
    return manner == NO_WAIT_CALL              ? place_at_once(heap, label, align, turned_away)
           : manner == PLAIN_CALL && !OBSERVED ? place_plain(heap, label, turned_away)
                                               : place_aligned(heap, label, align, turned_away);
}

/* A scope may have kept the call from trying the cache. */
OUTLINE void *allocate_observed(kheap_t *heap, struct label label, size_t align, size_t turned_away,
                                enum manner manner)
{
    if (!observe_request(heap, &label))
        return NULL;
    struct cache_use use UNCLEARED;
    struct cache_answer answer = {.usable = turned_away};
    if (KHEAP_SCOPES && heap_enter_cache(heap, &use)) {
        take_labelled(use, label, align, &answer);
        cache_leave(use);
    }
    void *block = answer.block ? answer.block : place_as(manner, heap, label, align, answer.usable);
    if (block)
        observe_alloc(heap, block, label);
    else
        observe_failure(heap, label);
    return block;
}

/* To a scan, what is left in a new block, the free lists' links above all, looks like pointers. */
INLINE void *wiped_for_scan(void *block, size_t size)
{
    return KHEAP_SCAN && block ? __builtin_memset(block, 0, min_size(size, PAGE)) : block;
}

ALWAYS_INLINE void *allocate(kheap_t *heap, struct label label, size_t align, enum manner manner)
{
    observe_sampling(heap, &label);
    struct cache_use use UNCLEARED;
    struct cache_answer answer = {0};
    if (likely(heap_enter_cache(heap, &use))) {
        struct label quick = label;
        struct scope *scope = NULL;
        if (likely(observe_quick_request(heap, &quick, &scope) &&
                   take_labelled(use, quick, align, &answer))) {
            observe_quick_alloc(heap, answer.block, quick, scope);
            cache_leave(use);
            return wiped_for_scan(answer.block, label.size);
        }
        cache_leave(use);
    }
    if (!OBSERVED)
        return place_as(manner, heap, label, align, answer.usable);
    return wiped_for_scan(allocate_observed(heap, label, align, answer.usable, manner), label.size);
}

/* One copy, for the other calls. */
OUTLINE void *allocate_aligned(kheap_t *heap, struct label label, size_t align)
{
    return allocate(heap, label, align, ALIGNED_CALL);
}

OUTLINE void *allocate_at_once(kheap_t *heap, struct label label, size_t align)
{
    return allocate(heap, label, align, NO_WAIT_CALL);
}

#endif
