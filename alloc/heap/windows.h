/* Windows: copies of the bounds of the regions used lately, so that a free finds its region in a
 * few instructions, without the lock, and without reading a region that may be going away.
 *
 * Writers hold the heap's lock. Readers use a sequence count, which is odd during a write. */
#ifndef KHEAP_WINDOWS_H
#define KHEAP_WINDOWS_H

#include "../backends/backend.h"
#include "shared.h"

/* A miss costs a tree search, and with KHEAP_SMP the lock as well. */
#define WINDOW_COUNT (KHEAP_SMP ? 16 : 1)

struct window {
    shared_t start, size, notes;
    struct region *region; /* under the lock */
};

struct windows {
    shared_t sequence;
    struct window window[WINDOW_COUNT];
    size_t turn;
};

/* The loads are acquires so that they stay between a reader's two looks at the sequence count, and
 * so that one which sees a writer's release store is followed by that writer's odd count. */
INLINE bool windows_find(struct windows *windows, const void *address, struct window **found)
{
    struct window *window = windows->window;
    while (unlikely((uintptr_t)address - shared_load(&window->start, acquire) >=
                    shared_load(&window->size, acquire)))
        if (++window == windows->window + WINDOW_COUNT)
            return false;
    *found = window;
    return true;
}

/* Finds the notes of the region that holds `address`, without the lock. */
INLINE bool windows_show(struct windows *windows, const void *address, uintptr_t *notes)
{
    size_t sequence = shared_load(&windows->sequence, acquire);
    struct window *window;
    if (!windows_find(windows, address, &window))
        return false;
    *notes = shared_load(&window->notes, acquire);
    return !KHEAP_SMP ||
           likely(shared_load(&windows->sequence, relaxed) == (sequence & ~(size_t)1));
}

INLINE void windows_bump(struct windows *windows)
{
    if (KHEAP_SMP)
        shared_add(&windows->sequence, 1, release); /* the even count follows the new contents */
}

INLINE void window_set(struct window *window, struct region *region)
{
    shared_store(&window->start, (uintptr_t)region->start, release);
    shared_store(&window->size, (size_t)(region->end - region->start), release);
    shared_store(&window->notes, region->notes, release);
    window->region = region;
}

/* The first window is the quickest, so of several the longest region gets it. */
INLINE void windows_open(struct windows *windows, struct region *region)
{
    struct window *first = windows->window;
    struct window *window = first + (KHEAP_SMP ? windows->turn++ % WINDOW_COUNT : 0);
    windows_bump(windows);
    if (window != first &&
        (size_t)(region->end - region->start) > shared_load(&first->size, relaxed)) {
        window_set(window, first->region);
        window = first;
    }
    window_set(window, region);
    windows_bump(windows);
}

/* For when a region has changed. */
INLINE void windows_close_all(struct windows *windows)
{
    windows_bump(windows);
    for (size_t index = 0; index < WINDOW_COUNT; index++)
        shared_store(&windows->window[index].size, 0, release);
    windows_bump(windows);
    windows->turn = 0;
}

#endif
