/* The functions through which the heap tells the observers (scopes, sites and events) about each
 * call. With no observer compiled in, each of them is empty.
 *
 * An allocation or a resize starts with a request, which a scope's limit may refuse. A request that
 * is allowed must be followed by exactly one outcome:
 *
 *   request                  on success            on failure
 *   observe_request          observe_alloc         observe_failure
 *   observe_quick_request    observe_quick_alloc   (nothing to undo)
 *   observe_resize_request   observe_resize        observe_resize_failure
 *
 * Where the port is the lock (see sync/shared.h), the caller holds it for the two quick functions
 * and for observe_free. The others take it themselves. */
#ifndef KHEAP_OBSERVE_H
#define KHEAP_OBSERVE_H

#include "events.h"
#include "scopes.h"
#include "sites.h"
#include "totals.h"

#if OBSERVED

/* Takes the observers' tables from the heap's first memory, of which *taken bytes are in use
 * already, and advances *taken past them. Returns false if the tables do not fit. */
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

INLINE void observe_sampling(kheap_t *heap, struct call_metadata *metadata)
{
    (void)heap;
    metadata->record |= events_draw(heap);
}

/* Notes the current scope in the block's metadata. Returns false if a limit refuses the block. */
INLINE bool observe_request(kheap_t *heap, struct call_metadata *metadata)
{
    (void)heap, (void)metadata;
    uintptr_t section = section_enter();
    bool allowed = scopes_request(heap, metadata->size, &metadata->record);
    section_leave(section);
    return allowed;
}

INLINE void count_alloc(kheap_t *heap, void *block, struct call_metadata metadata)
{
    (void)heap, (void)metadata;
    sites_add(heap, metadata.record, metadata.size, 1);
    totals_resize(heap, 0, metadata.size);
    events_count(heap, KHEAP_EVENT_ALLOC);
    events_note(heap, KHEAP_EVENT_ALLOC, block, block, metadata);
}

INLINE void observe_alloc(kheap_t *heap, void *block, struct call_metadata metadata)
{
    uintptr_t section = section_enter();
    scopes_charge(scope_in(heap, metadata.record), NULL, metadata.size);
    count_alloc(heap, block, metadata);
    section_leave(section);
}

/* observe_quick_request is the request for a block from the cache. It changes no count, so a cache
 * miss needs no undoing. If it gives false, the caller must use observe_request instead. */
#define observe_quick_request(heap, metadata, scope)                                               \
    scopes_request_at_once(heap, &(metadata)->record, scope)

INLINE void observe_quick_alloc(kheap_t *heap, void *block, struct call_metadata metadata,
                                struct scope *scope)
{
    scopes_charge_at_once(scope, metadata.size);
    count_alloc(heap, block, metadata);
}

INLINE void observe_failure(kheap_t *heap, struct call_metadata metadata)
{
    (void)heap, (void)metadata;
    uintptr_t section = section_enter();
    scopes_withdraw(scope_in(heap, metadata.record), NULL, metadata.size, 1);
    section_leave(section);
}

/* The scope is credited last: that may end the scope, and the event still needs its handle. */
INLINE void observe_free(kheap_t *heap, void *block, struct call_metadata metadata)
{
    sites_add(heap, metadata.record, -metadata.size, SIZE_MAX);
    totals_free(heap, metadata.size);
    events_count(heap, KHEAP_EVENT_FREE);
    events_note(heap, KHEAP_EVENT_FREE, block, block, metadata);
    scopes_credit(scope_in(heap, metadata.record), NULL, metadata.size, 1);
}

#define observe_stray_free events_suspect

/* Returns whether a block of `usable` bytes could have this metadata. If not, the trailer has been
 * overwritten, and a free must not follow it into the tables. */
HELPER bool observe_is_plausible(kheap_t *heap, struct call_metadata metadata, size_t usable)
{
    (void)heap;
    return metadata.size < usable && scopes_may_have_written(heap, metadata.record) &&
           sites_may_have_written(heap, metadata.record);
}

/* The caller has already charged the block to its new scope. That keeps the scope alive while the
 * event is written. */
HELPER void observe_hand_over(kheap_t *heap, void *block, struct call_metadata metadata)
{
    (void)heap, (void)metadata;
    uintptr_t section = section_enter();
    events_note(heap, KHEAP_EVENT_HAND_OVER, block, block, metadata);
    section_leave(section);
}

/* A resized block keeps its scope, its `held` bit and its `sampled` bit, and takes the site of this
 * call. Returns false if a scope's limit refuses the extra bytes. */
INLINE bool observe_resize_request(kheap_t *heap, struct call_metadata old,
                                   struct call_metadata *metadata)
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

INLINE void observe_resize(kheap_t *heap, void *from, struct call_metadata old, void *to,
                           struct call_metadata metadata)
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

INLINE void observe_resize_failure(kheap_t *heap, struct call_metadata old,
                                   struct call_metadata metadata)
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
