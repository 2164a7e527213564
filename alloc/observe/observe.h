/* What each call tells the observers, and in which order. A request may be refused; one that is not
 * ends in either its outcome or its failure.
 *
 * Where the port is the lock, the quick steps and a free are told with it held, and the others take
 * it themselves. */
#ifndef KHEAP_OBSERVE_H
#define KHEAP_OBSERVE_H

#include "events.h"
#include "scopes.h"
#include "sites.h"
#include "totals.h"

#if OBSERVED

/* Cuts the tables out of the heap's first memory, after the *taken bytes. */
INLINE bool observe_init(kheap_t *heap, const kheap_config_t *config, char *memory, size_t size,
                         size_t *taken)
{
    observers_of(heap)->config = config;
    struct table_room room = {memory, size, *taken};
    bool fits = scopes_init(heap, &room) && sites_init(heap, &room) && events_init(heap, &room);
    *taken = room.taken;
    return fits;
}

#define observe_site(heap, metadata, caller, wrapped)                                              \
    ((metadata)->record = sites_here(heap, caller, wrapped))

INLINE void observe_sampling(kheap_t *heap, struct metadata *metadata)
{
    (void)heap;
    metadata->record |= events_draw(heap);
}

INLINE bool observe_request(kheap_t *heap, struct metadata *metadata)
{
    (void)heap, (void)metadata;
    uintptr_t section = section_enter();
    bool allowed = scopes_request(heap, metadata->size, &metadata->record);
    section_leave(section);
    return allowed;
}

INLINE void count_alloc(kheap_t *heap, void *block, struct metadata metadata)
{
    (void)heap, (void)metadata;
    sites_add(heap, metadata.record, metadata.size, 1);
    totals_resize(heap, 0, metadata.size);
    events_count(heap, KHEAP_EVENT_ALLOC);
    events_note(heap, KHEAP_EVENT_ALLOC, block, block, metadata);
}

INLINE void observe_alloc(kheap_t *heap, void *block, struct metadata metadata)
{
    uintptr_t section = section_enter();
    scopes_charge(scope_in(heap, metadata.record), NULL, metadata.size);
    count_alloc(heap, block, metadata);
    section_leave(section);
}

/* For a block from the fast path. This request changes nothing, so it has no failure. */
#define observe_quick_request(heap, metadata, scope)                                               \
    scopes_request_at_once(heap, &(metadata)->record, scope)

INLINE void observe_quick_alloc(kheap_t *heap, void *block, struct metadata metadata,
                                struct scope *scope)
{
    scopes_charge_at_once(scope, metadata.size);
    count_alloc(heap, block, metadata);
}

INLINE void observe_failure(kheap_t *heap, struct metadata metadata)
{
    (void)heap, (void)metadata;
    uintptr_t section = section_enter();
    scopes_withdraw(scope_in(heap, metadata.record), NULL, metadata.size, 1);
    section_leave(section);
}

/* The scope is credited last, as the event needs its handle. */
INLINE void observe_free(kheap_t *heap, void *block, struct metadata metadata)
{
    sites_add(heap, metadata.record, -metadata.size, SIZE_MAX);
    totals_free(heap, metadata.size);
    events_count(heap, KHEAP_EVENT_FREE);
    events_note(heap, KHEAP_EVENT_FREE, block, block, metadata);
    scopes_credit(scope_in(heap, metadata.record), NULL, metadata.size, 1);
}

#define observe_stray_free events_suspect

/* For a check: whether a free could follow the label of a block of this length. */
HELPER bool observe_is_plausible(kheap_t *heap, struct metadata metadata, size_t usable)
{
    (void)heap;
    return metadata.size < usable && scopes_may_have_written(heap, metadata.record) &&
           sites_may_have_written(heap, metadata.record);
}

/* The block has been charged to its new scope, which keeps that alive. */
HELPER void observe_hand_over(kheap_t *heap, void *block, struct metadata metadata)
{
    (void)heap, (void)metadata;
    uintptr_t section = section_enter();
    events_note(heap, KHEAP_EVENT_HAND_OVER, block, block, metadata);
    section_leave(section);
}

/* A resized block keeps its scope, its hold and its place in the sample, and takes the new site. */
INLINE bool observe_resize_request(kheap_t *heap, struct metadata old, struct metadata *metadata)
{
    (void)heap;
    metadata->record |= old.record & (RECORD_SAMPLED | UINT32_MAX);
    uintptr_t section = section_enter();
    bool allowed =
        metadata->size <= old.size ||
        scopes_try_promise(scope_in(heap, old.record), NULL, metadata->size - old.size, 0);
    section_leave(section);
    return allowed;
}

INLINE void observe_resize(kheap_t *heap, void *from, struct metadata old, void *to,
                           struct metadata metadata)
{
    uintptr_t section = section_enter();
    if (metadata.size > old.size)
        scopes_charge(scope_in(heap, old.record), NULL, metadata.size - old.size);
    else
        scopes_credit(scope_in(heap, old.record), NULL, old.size - metadata.size, 0);
    sites_add(heap, old.record, -old.size, SIZE_MAX);
    sites_add(heap, metadata.record, metadata.size, 1);
    totals_resize(heap, old.size, metadata.size);
    events_count(heap, KHEAP_EVENT_REALLOC);
    events_note(heap, KHEAP_EVENT_REALLOC, from, to, metadata);
    section_leave(section);
}

INLINE void observe_resize_failure(kheap_t *heap, struct metadata old, struct metadata metadata)
{
    (void)heap;
    uintptr_t section = section_enter();
    if (metadata.size > old.size)
        scopes_withdraw(scope_in(heap, old.record), NULL, metadata.size - old.size, 0);
    section_leave(section);
}

#else

#define observe_init(heap, config, memory, size, taken) true
#define observe_site(heap, metadata, caller, wrapped) ((void)0)
#define observe_sampling(heap, metadata) ((void)0)
#define observe_quick_request(heap, metadata, scope) true
#define observe_quick_alloc(heap, block, metadata, scope) ((void)(scope))
#define observe_request(heap, metadata) true
#define observe_alloc(heap, block, metadata) ((void)0)
#define observe_failure(heap, metadata) ((void)0)
#define observe_free(heap, block, metadata) ((void)0)
#define observe_stray_free(heap, block) ((void)0)
#define observe_is_plausible(heap, metadata, usable) true
#define observe_resize_request(heap, old, metadata) true
#define observe_resize(heap, from, old, to, metadata) ((void)0)
#define observe_resize_failure(heap, old, metadata) ((void)0)

#endif
#endif
