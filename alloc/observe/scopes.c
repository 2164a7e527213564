/* Opening, closing, entering and reading scopes. The two calls of kheap_scopes.h that touch blocks
 * are in heap/.
 *
 * A closed scope lives on until nothing refers to it. No flag marks that moment: is_gone works it
 * out from the counts when somebody asks, so a free never has to check.
 *
 * One CPU may enter a scope while another closes it, and they share no lock. The entering CPU
 * stores `current` and then loads `state`. The closing CPU stores `state`, and is_gone later loads
 * `current`. All four accesses are seq_cst, so at least one side sees the other. */
#include "nesting.h"

/* Returns whether nothing refers to the scope any more, so that its entry can be reused. The count
 * of blocks is read last, because a CPU counts its block before it leaves the scope. The caller
 * holds the lock. */
static bool is_gone(kheap_t *heap, struct scope *scope)
{
    if (scope->open)
        return false;
    for (size_t cpu = 0; cpu < CPU_COUNT; cpu++) {
        shared_t *current = &observers_of(heap)->scopes.cpu[cpu].current;
        if (is_within((struct scope *)shared_load(current, seq_cst), scope))
            return false;
    }
    return scope_tally_read(&scope->blocks) == 0;
}

static struct scope *vacant_entry(kheap_t *heap)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    for (size_t tried = 0; tried < scopes->capacity; tried++) {
        struct scope *scope = &scopes->table[scopes->next_to_try++ % scopes->capacity];
        /* An entry retires when its generations run out, so no handle is ever given twice. */
        if (is_gone(heap, scope) && shared_load(&scope->state, relaxed) / 2 < INT32_MAX)
            return scope;
    }
    return NULL;
}

static void fill_entry(struct scope *scope, const char *name, struct scope *parent, size_t limit)
{
    __builtin_memset(scope->name, 0, sizeof scope->name);
    for (size_t i = 0; name && i < sizeof scope->name - 1 && name[i]; i++)
        scope->name[i] = name[i];
    scope->parent = parent;
    scope->limit = limit;
    scope->plain = !parent && !limit;
    shared_store(&scope->peak, 0, relaxed);
    shared_store(&scope->refusals, 0, relaxed);
    for (struct scope *around = scope; around; around = around->parent)
        around->open++;
    shared_add(&scope->state, 3, seq_cst); /* moves to the next generation, and sets the open bit */
}

kheap_status_t kheap_scope_open(kheap_t *heap, const char *name, kheap_scope_t parent, size_t limit,
                                kheap_scope_t *scope)
{
    observers_lock(heap);
    struct scope *around = scope_entry(heap, parent);
    bool valid = is_open_as(around, parent);
    struct scope *entry = valid ? vacant_entry(heap) : NULL;
    if (entry)
        fill_entry(entry, name, parent == KHEAP_NO_SCOPE ? NULL : around, limit);
    else if (valid)
        shared_add(&observers_of(heap)->scopes.refused, 1, relaxed);
    *scope = entry ? scope_handle(heap, entry) : KHEAP_NO_SCOPE;
    observers_unlock(heap);
    if (!valid)
        return KHEAP_INVALID;
    return entry ? KHEAP_OK : KHEAP_FULL;
}

kheap_status_t kheap_scope_close(kheap_t *heap, kheap_scope_t scope)
{
    observers_lock(heap);
    struct scope *entry = scope_entry(heap, scope);
    bool valid = scope != KHEAP_NO_SCOPE && is_open_as(entry, scope);
    if (valid) {
        shared_add(&entry->state, SIZE_MAX, seq_cst); /* subtracts 1: clears the open bit */
        for (; entry; entry = entry->parent)
            entry->open--;
    }
    observers_unlock(heap);
    return valid ? KHEAP_OK : KHEAP_INVALID;
}

/* A CPU that enters a scope becomes its owner, unless it has one: see struct scope_tally. Ownership
 * passes by release and acquire, so each owner sees what the one before has subtracted. */
kheap_scope_t kheap_scope_enter(kheap_t *heap, kheap_scope_t scope)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    uintptr_t section = section_enter(), state = irq_save();
    size_t cpu = this_cpu(), nobody = 0;
    shared_t *current = &scopes->cpu[cpu].current;

    struct scope *left = (struct scope *)shared_load(current, relaxed);
    kheap_scope_t previous = scope_handle(heap, left);
    if (shared_load(&left->owner, relaxed) == cpu + 1)
        shared_store(&left->owner, 0, release);

    struct scope *entered = scope_entry(heap, scope);
    shared_store(current, (uintptr_t)entered, seq_cst);
    if (!is_open_as(entered, scope)) {
        entered = scopes->table;
        shared_store(current, (uintptr_t)entered, seq_cst);
    }
    (void)shared_swap_if(&entered->owner, &nobody, cpu + 1, acquire);
    irq_restore(state);
    section_leave(section);
    return previous;
}

static bool read_entry(kheap_t *heap, struct scope *scope, kheap_scope_info_t *info)
{
    observers_lock(heap);
    size_t state = shared_load(&scope->state, relaxed);
    bool alive = state && !is_gone(heap, scope);
    if (alive) {
        *info = (kheap_scope_info_t){
            .scope = scope_handle(heap, scope),
            .parent = scope->parent ? scope_handle(heap, scope->parent) : KHEAP_NO_SCOPE,
            .closed = state % 2 == 0,
            .bytes = scope_tally_read(&scope->bytes),
            .blocks = scope_tally_read(&scope->blocks),
            .limit = scope->limit,
            .refusals = shared_load(&scope->refusals, relaxed),
        };
        info->peak = max_size(shared_load(&scope->peak, relaxed), info->bytes);
        __builtin_memcpy(info->name, scope->name, sizeof info->name);
    }
    observers_unlock(heap);
    return alive;
}

bool kheap_scope_read(kheap_t *heap, kheap_scope_t scope, kheap_scope_info_t *info)
{
    struct scope *entry = scope_entry(heap, scope);
    return entry && read_entry(heap, entry, info) && info->scope == scope;
}

bool kheap_scope_next(kheap_t *heap, size_t *cursor, kheap_scope_info_t *info)
{
    struct scopes *scopes = &observers_of(heap)->scopes;
    while (*cursor < scopes->capacity)
        if (read_entry(heap, &scopes->table[(*cursor)++], info))
            return true;
    return false;
}
