/* KHEAP_SCOPES: charging each block to a scope, and to every scope around that one.
 *
 * A charge takes two steps, one on each side of the allocation. Before it, scopes_promise tests the
 * limits and counts the block, which keeps the scope alive. After it, scopes_charge counts the
 * bytes, or scopes_withdraw takes the promise back. A free calls scopes_credit.
 *
 * Each of these climbs from a scope through its parents, and stops before `top`. Usually `top` is
 * NULL. When a block is handed over, it is the scope that contains both the old and the new one. */
#ifndef KHEAP_OBSERVE_SCOPES_H
#define KHEAP_OBSERVE_SCOPES_H

#include "observers.h"

#if KHEAP_SCOPES

#define SCOPES_DEFAULT_MAX 256

INLINE struct scope *scope_in(kheap_t *heap, uint64_t record)
{
    return (struct scope *)(void *)((char *)heap + record_scope(record));
}

INLINE uint32_t scope_offset(kheap_t *heap, const struct scope *scope)
{
    return (uint32_t)((const char *)scope - (char *)heap);
}

/* A handle has the entry's generation in its high 32 bits, and the entry's index in the low 32. */
INLINE kheap_scope_t scope_handle(kheap_t *heap, struct scope *scope)
{
    size_t index = (size_t)(scope - observers_of(heap)->scopes.table);
    return (kheap_scope_t)(shared_load(&scope->state, relaxed) / 2) << 32 | index;
}

/* Returns the handle of a record's scope. The record may be garbage; if it points outside the
 * table, the answer is KHEAP_NO_SCOPE. */
HELPER kheap_scope_t scope_named_by(kheap_t *heap, uint64_t record)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    size_t index =
        (record_scope(record) - scope_offset(heap, scopes->table)) / sizeof(struct scope);
    return index < scopes->capacity ? scope_handle(heap, &scopes->table[index]) : KHEAP_NO_SCOPE;
}

/* Returns whether a record points exactly at an entry of the table. */
HELPER bool scopes_may_have_written(kheap_t *heap, uint64_t record)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    size_t offset = record_scope(record) - scope_offset(heap, scopes->table);
    return offset % sizeof(struct scope) == 0 && offset / sizeof(struct scope) < scopes->capacity;
}

HELPER bool scopes_init(kheap_t *heap, struct table_room *room)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    size_t wanted = observers_of(heap)->config->scope_capacity;
    if (wanted >= INT32_MAX / 2 / sizeof(struct scope))
        return false; /* a record's offset could not reach the last entry */
    scopes->capacity = wanted ? wanted + 1 : 0;
    scopes->table = take_table(room, &scopes->capacity, sizeof(struct scope), SCOPES_DEFAULT_MAX);
    if (!scopes->table)
        return false;
    shared_store(&scopes->table->state, 1, relaxed);
    scopes->table->open = 1;
    scopes->table->plain = true;
    for (size_t cpu = 0; cpu < CPU_COUNT; cpu++)
        shared_store(&scopes->cpu[cpu].current, (uintptr_t)scopes->table, relaxed);
    return true;
}

/* Takes back what scopes_promise did, in each scope from `scope` up to `top`. */
OUTLINE void scopes_withdraw(struct scope *scope, struct scope *top, size_t bytes, size_t blocks)
{
    for (struct scope *parent; scope != top; scope = parent) {
        parent = scope->parent;
        if (scope->limit)
            shared_add(&scope->promised, -bytes, relaxed);
        scope_tally_subtract(&scope->blocks, blocks, false);
    }
}

/* Promises `bytes` in a scope that has a limit, or counts a refusal and returns false.
 *
 * Acquire pairs with the release in scopes_charge, so bytes that are no longer promised are seen as
 * counted. For a moment they are both promised and counted. A race may therefore refuse a little
 * early, but can never pass the limit. */
INLINE bool scope_has_room(struct scope *scope, size_t bytes)
{
    size_t promised = shared_load(&scope->promised, relaxed);
    while (bytes <= scope->limit && promised <= scope->limit - bytes) {
        if (!shared_swap_if(&scope->promised, &promised, promised + bytes, acquire))
            continue;
        if (scope_tally_read(&scope->bytes) <= scope->limit - bytes - promised || !bytes)
            return true;
        shared_add(&scope->promised, -bytes, relaxed);
        break;
    }
    shared_add(&scope->refusals, 1, relaxed);
    return false;
}

/* Returns `top` on success, or else the scope whose limit is in the way. In that case the caller
 * must withdraw the promises made below that scope. */
INLINE struct scope *scopes_promise(struct scope *scope, struct scope *top, size_t bytes,
                                    size_t blocks)
{
    do {
        if (unlikely(scope->limit) && !scope_has_room(scope, bytes))
            break;
        if (blocks)
            scope_tally_add(&scope->blocks, blocks);
    } while (unlikely((scope = scope->parent) != top));
    return scope;
}

INLINE void scopes_charge(struct scope *scope, struct scope *top, size_t bytes)
{
    do {
        scope_tally_add(&scope->bytes, bytes);
        shared_raise(&scope->peak, scope_tally_read(&scope->bytes));
        if (unlikely(scope->limit))
            shared_add(&scope->promised, -bytes, release);
    } while (unlikely((scope = scope->parent) != top));
}

/* Subtracts freed bytes and blocks. The blocks go last, because a scope with no blocks may be
 * reused at once; for the same reason its parent is read first. */
INLINE void scopes_credit(struct scope *scope, struct scope *top, size_t bytes, size_t blocks)
{
    uintptr_t state = irq_save();
    size_t self = this_cpu() + 1;
    do {
        struct scope *parent = scope->parent;
        bool by_owner = scope_owner_is(&scope->owner, self);
        scope_tally_subtract(&scope->bytes, bytes, by_owner);
        if (blocks)
            scope_tally_subtract(&scope->blocks, blocks, by_owner);
        scope = parent;
    } while (unlikely(scope != top));
    irq_restore(state);
}

/* Returns false, with nothing promised, if a limit is in the way. */
INLINE bool scopes_try_promise(struct scope *scope, struct scope *top, size_t bytes, size_t blocks)
{
    struct scope *reached = scopes_promise(scope, top, bytes, blocks);
    if (likely(reached == top))
        return true;
    scopes_withdraw(scope, reached, bytes, blocks);
    return false;
}

INLINE struct scope *current_scope(kheap_t *heap)
{
    return (struct scope *)shared_load(&observers_of(heap)->scopes.cpu[this_cpu()].current,
                                       relaxed);
}

/* Promises a block to the current scope, and notes that scope in *record. Interrupts are off so
 * that the scope stays current until the block is counted. */
INLINE bool scopes_request(kheap_t *heap, size_t bytes, uint64_t *record)
{
    uintptr_t state = irq_save();
    struct scope *scope = current_scope(heap);
    bool allowed = scopes_try_promise(scope, NULL, bytes, 1);
    irq_restore(state);
    *record |= (uintptr_t)scope - (uintptr_t)heap;
    return allowed;
}

/* The fast path's request. Where nothing can come between the two steps, a plain scope needs no
 * promise, and scopes_charge_at_once does all the counting. Returns false in every other case. */
INLINE bool scopes_request_at_once(kheap_t *heap, uint64_t *record, struct scope **scope)
{
    if (!scopes_may_charge_at_once())
        return false;
    *scope = current_scope(heap);
    if (unlikely(!(*scope)->plain))
        return false;
    *record |= (uintptr_t)*scope - (uintptr_t)heap;
    return true;
}

INLINE void scopes_charge_at_once(struct scope *scope, size_t bytes)
{
    scope_tally_add(&scope->blocks, 1);
    scope_tally_add(&scope->bytes, bytes);
    shared_raise(&scope->peak, scope_tally_read(&scope->bytes));
}

#else

#define scopes_init(heap, room) true
#define scopes_request(heap, bytes, record) true
#define scopes_request_at_once(heap, record, scope) ((void)(scope), true)
#define scopes_charge_at_once(scope, bytes) ((void)(scope))
#define scopes_try_promise(scope, top, bytes, blocks) true
#define scopes_withdraw(scope, top, bytes, blocks) ((void)0)
#define scopes_charge(scope, top, bytes) ((void)0)
#define scopes_credit(scope, top, bytes, blocks) ((void)0)
#define scopes_may_have_written(heap, record) true
#define scope_handle(heap, scope) KHEAP_NO_SCOPE
#define scope_named_by(heap, record) KHEAP_NO_SCOPE

#endif
#endif
