/* The `grow` and `release` hooks of a heap that gets its memory from sbrk. The program may call
 * sbrk too, so these hooks never assume that the break is where they left it. */
#ifndef KHEAP_MALLOC_SBRK_H
#define KHEAP_MALLOC_SBRK_H

#include "../sync/lock.h"
#include "libc.h"

/* Unreturned memory has been released by the heap, but the break would not come down: somebody else
 * has moved it, or this sbrk never lowers it. Each piece starts with this record. When the heap
 * grows it gets these pieces first, and so stays contiguous. */
struct __attribute__((__packed__)) unreturned { /* a break need not be aligned */
    struct unreturned *next;
    size_t size;
};

/* sbrk_lock guards the list of unreturned memory. It also keeps these hooks from coming between
 * each other's look at the break and their move of it. */
static struct lock sbrk_lock;
static struct unreturned *unreturned;
static shared_t unreturned_bytes; /* all that has ever been put on the list */
static const kheap_config_t no_hooks;

/* break_limit is the end of the linker script's heap, or NULL. Not every sbrk respects that end. */
static char *break_limit;

static void *raise_break(size_t size)
{
    if (size > PTRDIFF_MAX || (break_limit && (ptrdiff_t)size > break_limit - (char *)libc_sbrk(0)))
        return NULL;
    void *memory = libc_sbrk((ptrdiff_t)size);
    return (uintptr_t)memory == UINTPTR_MAX ? NULL : memory;
}

/* Takes the first unreturned piece that is large enough, or that ends at the break and can be
 * extended. Returns NULL if there is none. */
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
        /* The heap releases from the top down, so a piece may adjoin the previous one. */
        bool joins = (char *)unreturned == (char *)memory + size;
        *piece = joins ? (struct unreturned){unreturned->next, size + unreturned->size}
                       : (struct unreturned){unreturned, size};
        unreturned = piece;
        shared_store(&unreturned_bytes, shared_load(&unreturned_bytes, relaxed) + size, relaxed);
    }
    lock_drop(&sbrk_lock);
}

#endif
