/* Finding a scope by its handle, and working with the way scopes nest: whether a block is inside a
 * scope, and moving a block's charge from one scope to another. Only KHEAP_SCOPES needs this. */
#ifndef KHEAP_OBSERVE_NESTING_H
#define KHEAP_OBSERVE_NESTING_H

#include "scopes.h"

/* Returns the entry that a handle points to, or NULL if it is out of range. The entry may have been
 * reused since the handle was given out. */
static struct scope *scope_entry(kheap_t *heap, kheap_scope_t handle)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    return (uint32_t)handle < scopes->capacity ? &scopes->table[(uint32_t)handle] : NULL;
}

static bool is_open_as(struct scope *scope, kheap_scope_t handle)
{
    return scope && shared_load(&scope->state, seq_cst) == (handle >> 32) * 2 + 1;
}

static bool is_within(const struct scope *inner, const struct scope *outer)
{
    while (inner && inner != outer)
        inner = inner->parent;
    return inner == outer;
}

/* Moves the charge for one block of `bytes` from one scope to another. The innermost scope that
 * contains both, and those around it, see no change. The caller holds the lock, which keeps `to`
 * from closing. */
static kheap_status_t move_charge(struct scope *from, struct scope *to, size_t bytes)
{
    struct scope *top = to;
    while (!is_within(from, top))
        top = top->parent;
    if (to != top) {
        if (!scopes_try_promise(to, top, bytes, 1))
            return KHEAP_LIMIT;
        scopes_charge(to, top, bytes);
    }
    if (from != top)
        scopes_credit(from, top, bytes, 1);
    return KHEAP_OK;
}

/* Does the accounting for kheap_scope_adopt. On success, *metadata names the new scope. */
static kheap_status_t scopes_hand_over(kheap_t *heap, kheap_scope_t scope,
                                       struct call_metadata *metadata)
{
    struct scope *to = scope_entry(heap, scope);
    observers_lock(heap);
    kheap_status_t status = KHEAP_INVALID;
    if (is_open_as(to, scope))
        status = move_charge(scope_in(heap, metadata->record), to, metadata->size);
    if (status == KHEAP_OK)
        metadata->record =
            metadata->record - record_scope(metadata->record) + scope_offset(heap, to);
    observers_unlock(heap);
    return status;
}

/* Returns whether a record's scope is `outer` or lies inside it. The record must have passed
 * scopes_may_have_written. Meanwhile another CPU may free the block and reuse its scope's entry, so
 * the climb may meet any entry, and is limited to the size of the table. */
static bool scopes_is_inside(kheap_t *heap, uint64_t record, kheap_scope_t outer)
{
    struct scope *scope = scope_in(heap, record);
    for (size_t depth = observers_of(heap)->scopes.capacity; scope && depth; depth--) {
        if (scope_handle(heap, scope) == outer)
            return true;
        scope = (struct scope *)shared_glance_word(&scope->parent);
    }
    return false;
}

#endif
