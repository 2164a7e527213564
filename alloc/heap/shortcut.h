/* The fast path's way to a block: this CPU's cache if there are caches, and otherwise the back
 * end's own idle blocks. Each step comes between enter and leave, and may find nothing. */
#ifndef KHEAP_SHORTCUT_H
#define KHEAP_SHORTCUT_H

#include "state.h"

#if HEAP_CACHES

typedef struct cache_visit shortcut_t;

#define shortcut_enter(heap, shortcut) cache_enter(&(heap)->caches, shortcut)
#define shortcut_leave cache_leave
#define shortcut_take cache_take
#define shortcut_find cache_find
#define shortcut_has_room cache_has_room
#define shortcut_give cache_give

#else

typedef struct {
    struct backend *backend;
    uintptr_t section;
} shortcut_t;

INLINE bool shortcut_enter(kheap_t *heap, shortcut_t *shortcut)
{
    if (!CORE_HAS_SHORTCUTS)
        return false;
    *shortcut = (shortcut_t){&heap->core.backend, section_enter()};
    return true;
}

#define shortcut_leave(shortcut) section_leave((shortcut).section)
#define shortcut_take(shortcut, size, align, block, usable)                                        \
    backend_quick_alloc((shortcut).backend, size, align, block, usable)
#define shortcut_find(shortcut, block, far, found)                                                 \
    backend_quick_find((shortcut).backend, block, far, found)
#define shortcut_has_room(found) true
#define shortcut_give(shortcut, block, found) backend_quick_free((shortcut).backend, block, found)

#endif
#endif
