/* The fast path's way to a block: this CPU's cache if there are caches, and otherwise the back
 * end's own idle blocks. Each step comes between enter and leave, and may find nothing. */
#ifndef KHEAP_SHORTCUT_H
#define KHEAP_SHORTCUT_H

#include "state.h"

#if HEAP_CACHES

typedef struct cache_visit shortcut_t;

#define shortcut_enter(heap, shortcut) cache_enter(&(heap)->caches.places, shortcut)
#define shortcut_resume(heap, cache, token) ((shortcut_t){cache, token})
#define shortcut_cache(shortcut) ((shortcut).cache)
#define shortcut_leave cache_leave
#define shortcut_take(shortcut, size, align, block, usable)                                        \
    cache_take(shortcut, size, align, block, OBSERVED ? (usable) : NULL)
#define shortcut_hint cache_hint
#define shortcut_find cache_find
#define shortcut_has_room cache_has_room
#define shortcut_give cache_give

#else

typedef struct {
    kheap_t *heap;
    uintptr_t token;
} shortcut_t;

INLINE bool shortcut_enter(kheap_t *heap, shortcut_t *shortcut)
{
    if (!CORE_HAS_SHORTCUTS)
        return false;
    *shortcut = (shortcut_t){heap, section_enter()};
    return true;
}

#define shortcut_resume(heap, cache, token) ((void)(cache), (shortcut_t){heap, token})
#define shortcut_cache(shortcut) NULL
#define shortcut_leave(shortcut) section_leave((shortcut).token)
#define shortcut_take(shortcut, size, align, block, usable)                                        \
    backend_quick_alloc(&(shortcut).heap->core.backend, size, align, block, usable)
#define shortcut_hint(shortcut, block, far)                                                        \
    backend_quick_hint(&(shortcut).heap->core.backend, block, far)
#define shortcut_find(shortcut, block, hint, found)                                                \
    backend_quick_find(&(shortcut).heap->core.backend, block, hint, found)
#define shortcut_has_room(shortcut, found) true
#define shortcut_give(shortcut, block, found)                                                      \
    backend_quick_free(&(shortcut).heap->core.backend, block, found)

#endif
#endif
