/* The `grow` and `release` hooks of a heap that gets its memory from sbrk. The program may call
 * sbrk too, so these hooks never assume that the break is where they left it. */
#ifndef KHEAP_MALLOC_SBRK_H
#define KHEAP_MALLOC_SBRK_H

#include "../sync/lock.h"
#include "libc.h"

/* Memory that the heap has released, though the break would not come down: somebody else has moved
 * it, or it never does. The heap gets this back first, and so stays in one piece. */
struct __attribute__((__packed__)) unreturned { /* a break need not be aligned */
    struct unreturned *next;
    size_t size;
};

/* The lock also keeps our other calls from coming between a look at the break and a move of it. */
static struct lock sbrk_lock;
static struct unreturned *unreturned;
static shared_t unreturned_bytes; /* so far */
static const kheap_config_t no_hooks;

/* The end of the linker script's heap, which not every sbrk respects; or NULL. */
static char *break_limit;

static void *raise_break(size_t size)
{
    if (size > PTRDIFF_MAX || (break_limit && (ptrdiff_t)size > break_limit - (char *)libc_sbrk(0)))
        return NULL;
    void *memory = libc_sbrk((ptrdiff_t)size);
    return (uintptr_t)memory == UINTPTR_MAX ? NULL : memory;
}

/* Takes the first that is long enough, or that ends at the break and can be made so. */
static void *take_unreturned(size_t needed, size_t *granted)
{
    for (struct unreturned *piece = unreturned, *previous = NULL; piece;
         previous = piece, piece = piece->next) {
        *granted = max_size(piece->size, needed);
        if (piece->size >= needed ||
            (libc_sbrk(0) == (char *)piece + piece->size && raise_break(needed - piece->size))) {
            if (previous)
                previous->next = piece->next;
            else
                unreturned = piece->next;
            return piece;
        }
    }
    return NULL;
}

static void *grow_by_sbrk(void *context, size_t needed, size_t *granted)
{
    (void)context;
    lock_take(&sbrk_lock, &no_hooks);
    void *memory = take_unreturned(needed, granted);
    if (!memory) {
        *granted = needed;
        memory = raise_break(needed);
    }
    lock_drop(&sbrk_lock);
    return memory;
}

static void release_by_sbrk(void *context, void *memory, size_t size)
{
    (void)context;
    lock_take(&sbrk_lock, &no_hooks);
    if (libc_sbrk(0) == (char *)memory + size)
        libc_sbrk(-(ptrdiff_t)size);
    if (libc_sbrk(0) != memory) {
        struct unreturned *piece = memory;
        bool joins =
            (char *)unreturned == (char *)memory + size; /* the highest is released first */
        *piece = joins ? (struct unreturned){unreturned->next, size + unreturned->size}
                       : (struct unreturned){unreturned, size};
        unreturned = piece;
        shared_store(&unreturned_bytes, shared_load(&unreturned_bytes, relaxed) + size, relaxed);
    }
    lock_drop(&sbrk_lock);
}

#endif
