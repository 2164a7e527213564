/* BACKEND_SHORTCUTS: what a back end adds to backend.h if it keeps freed blocks idle for speed.
 * Only hybrid does, and unlike backend.h this may change between releases. The caller holds the
 * heap's lock unless a comment says otherwise.
 *
 *   bool backend_quick_alloc(backend, size, align, &block, &usable)
 *       An idle block, in a few instructions. It takes any size.
 *   quick_hint_t backend_quick_hint(backend, address, far)
 *   bool backend_quick_find(backend, address, hint, &found)
 *       Recognise a live block without knowing its region, in two steps. They take any address.
 *   bool backend_find_unmapped(backend, address, hint, &found)
 *       The same, by its region, where the hint says that nothing else is known.
 *   void backend_quick_free(backend, block, found)
 *   void backend_open_shortcuts(backend)
 *       The two that find something find nothing before this. Call it again after adding memory.
 *   void backend_shed_tables(backend)
 *       Before a trim: gives up what it can of its own tables, until they are opened again.
 *   void *backend_alloc_choosily(backend, size, align, choosy)
 *       As backend_alloc. If `choosy` it may refuse a poor place, where the heap could grow
 * instead. bool backend_would_rather_grow(backend, size) Whether too little is idle to be worth
 * taking back first. size_t backend_ample(backend, size, align) The size to grow for, if more than
 * this one block would pay. bool backend_take_back_idle(backend, &effort) Merges idle blocks into
 * free memory. False if there were none. bool backend_take_back_sparse(backend, &effort) The same
 * for the unused pages of one sparse span. size_t backend_idle_bytes(backend)
 *
 * hybrid/cached.h has what the per-CPU caches use besides. */
#ifndef KHEAP_SHORTCUTS_H
#define KHEAP_SHORTCUTS_H

#include "backend.h"

/* From 0 up it says that the address is in a span, which is the case that has to be quickest. */
typedef ptrdiff_t quick_hint_t;

/* Ask again with `far`, which searches. */
#define HINT_FAR ((quick_hint_t)(-256))

/* A live block. It stays true for as long as the block lives. */
struct found_block {
    size_t usable;
    enum { FOUND_SLOWLY, FOUND_SLOT, FOUND_TAGGED, FOUND_RUN, FOUND_UNMAPPED } how;
    void *home;    /* of a slot: its span */
    uint64_t mark; /* that it gets when it is idle */
};

/* Taking memory back is paid for out of an effort, in instructions at most, and stops when that is
 * used up. */
typedef ptrdiff_t effort_t;

#define EFFORT_UNLIMITED PTRDIFF_MAX

#endif
