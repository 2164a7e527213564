/* From an address to its block: the start of every free. The page map says whether the address is
 * in a span, starts a run, or lies among tagged blocks, and that gives the block's size.
 *
 * backend_find, backend_take_slot and backend_give_slot are the fast path, and are inlined into the
 * public calls. The functions after them need the heap's lock. fast.h has the contracts. */
#ifndef KHEAP_HYBRID_LOOKUP_H
#define KHEAP_HYBRID_LOOKUP_H

#include "lifetimes.h"
#include "runs.h"
#include "span_life.h"

/* Returns whether a block lacks the mark of a freed one. It leaves the key and the mark in *found,
 * for the free that is about to write them. */
INLINE bool lacks_mark(const struct backend_view *view, void *block, struct found_block *found)
{
    found->key = view->key;
    found->mark = idle_wide_mark(view->key, block);
    return likely((uint64_t)((const struct idle_block *)block)->mark != found->mark);
}

/* Three kinds of live block cannot be identified here, and are left to backend_is_live:
 *   - one whose page is PAGE_UNKNOWN in this view;
 *   - one that holds its own mark;
 *   - a tagged block that starts a map page. Its tag cannot be read safely, because the page before
 *     may be the end of a run or a span, or no memory at all. */
INLINE bool backend_find(const struct backend_view *view, void *block, struct found_block *found)
{
    int8_t *at;
    if (!page_map_find(&view->map, page_number(block), &at))
        return false;
    ptrdiff_t entry = shared_load_byte(at);
    found->is_slot = entry >= 0;
    found->small_size = 0;
    found->home = NULL;
    if (likely(entry >= 0)) {
        struct span *span = found->home = span_at(page_number(block), entry);
        if (!span_is_intact(view->key, span) || unlikely(!span_has_used(span, block)))
            return false;
        if (slot_was_just_freed(span, block))
            return false;
        found->usable = span->size;
        found->small_size = span->small_size;
        return lacks_mark(view, block, found);
    }
    if ((uintptr_t)block % MAP_PAGE) {
        if (unlikely(entry != PAGE_TAGGED || (uintptr_t)block % GRAIN ||
                     !is_live_tag(view->key, block_of(block))))
            return false;
        found->usable = payload_size(block_of(block));
    } else if (entry <= PAGE_RUN) {
        found->usable = run_size(entry);
    } else {
        return false;
    }
    return lacks_mark(view, block, found);
}

INLINE const struct backend_view *backend_view(struct backend *hybrid)
{
    return &hybrid->view;
}

/* Returns the ring for a slot size below SMALL_LIMIT. The offset is spelt out in bytes, or GCC
 * shifts the size down and up again. */
INLINE struct ring *small_ring(struct backend *hybrid, size_t size)
{
    return (void *)((char *)hybrid->tables->ring + size / GRAIN * sizeof(struct ring));
}

INLINE bool backend_take_slot(struct backend *hybrid, size_t size, void **block)
{
    size_t slot_size = round_up(size, GRAIN);
    if (unlikely(size >= hybrid->small_limit))
        return false;
    struct span *span = small_ring(hybrid, slot_size)->front;
    return span_is_intact(hybrid->view.key, span) &&
           likely(span_take(hybrid, span, slot_size, block));
}

INLINE bool backend_give_slot(void *block, struct found_block *found)
{
    return unlikely(span_put(found->home, block, found->key));
}

INLINE void backend_settle(struct backend *hybrid, void *home)
{
    span_settle(hybrid, home);
}

static inline size_t backend_size(struct backend *hybrid, void *block)
{
    ptrdiff_t entry = map_get(hybrid, block);
    if (entry >= 0)
        return span_at(page_number(block), entry)->size;
    return entry <= PAGE_RUN ? run_size(entry) : payload_size(block_of(block));
}

OUTLINE void free_untagged(struct backend *hybrid, void *block, size_t usable)
{
    if (is_run_size(usable)) {
        run_close(hybrid, block, usable);
        return;
    }
    struct span *span = span_at(page_number(block), map_get(hybrid, block));
    if (!span_is_trusted(hybrid, span))
        return;
    if (span_put(span, block, hybrid->view.key))
        span_settle(hybrid, span);
}

INLINE void backend_free_sized(struct backend *hybrid, void *block, size_t usable)
{
    if (size_has_tag(usable))
        give_tagged(hybrid, block_of(block));
    else
        free_untagged(hybrid, block, usable);
}

HELPER void backend_free(struct backend *hybrid, void *block)
{
    backend_free_sized(hybrid, block, backend_size(hybrid, block));
}

#endif
