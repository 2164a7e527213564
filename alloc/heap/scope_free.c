/* kheap_scope_free: freeing every block of a scope, as when a task has died.
 *
 * A walk of the heap holds the lock and a free takes it, so blocks cannot be freed as they are
 * found. The walk gathers these "doomed" blocks on a list, and they are freed afterwards. Nobody
 * uses their contents any more, so the list is linked through their first words. */
#include "../observe/nesting.h"
#include "free.h"

/* With the guard, a link would overwrite the canary of a block that is smaller than a pointer. Such
 * tiny blocks are gathered in an array instead, and the walk is repeated if that fills up. */
#define TINY_BLOCKS_MAX (KHEAP_GUARD ? 32 : 1)

typedef void *MAY_ALIAS doomed_link_t;

struct doomed {
    struct walk walk;
    kheap_t *heap;
    kheap_scope_t scope;
    size_t bytes; /* of all the blocks gathered so far */
    void *list;
    void *tiny[TINY_BLOCKS_MAX];
    size_t tiny_count;
    void *overflowed; /* a block that the guard would refuse to free, or NULL */
};

static bool is_doomed(const struct doomed *doomed, char *block, size_t usable,
                      struct call_metadata *metadata)
{
    kheap_t *heap = doomed->heap;
    if (!is_in_use(heap, block, usable))
        return false;
    shared_fence(acquire); /* pairs with the release in cache_unmark_late */
    *metadata = trailer_glance(block, usable);
    return observe_is_plausible(heap, *metadata, usable) &&
           scopes_is_inside(heap, metadata->record, doomed->scope);
}

static void gather_doomed(struct walk *walk, char *start, size_t size, bool live)
{
    struct doomed *doomed = CONTAINER_OF(walk, struct doomed, walk);
    struct call_metadata metadata;
    if (!live || !is_doomed(doomed, start, size, &metadata))
        return;
    if (guard_rejects(doomed->heap, start, size)) {
        doomed->overflowed = start;
        return;
    }
    if ((KHEAP_GUARD ? metadata.size : without_trailer(size)) >= sizeof(doomed_link_t)) {
        *(doomed_link_t *)(void *)start = doomed->list;
        doomed->list = start;
    } else if (doomed->tiny_count < TINY_BLOCKS_MAX) {
        doomed->tiny[doomed->tiny_count++] = start;
    } else {
        return;
    }
    doomed->bytes += metadata.size;
}

NEVER_INLINE static void free_doomed_block(kheap_t *heap, void *block)
{
    deallocate(heap, block, NULL);
}

static void free_doomed(struct doomed *doomed)
{
    while (doomed->list) {
        void *block = doomed->list;
        unchecked_begin();
        doomed->list = *(doomed_link_t *)block;
        unchecked_end();
        free_doomed_block(doomed->heap, block);
    }
    for (size_t index = 0; index < doomed->tiny_count; index++)
        free_doomed_block(doomed->heap, doomed->tiny[index]);
}

COLD size_t kheap_scope_free(kheap_t *heap, kheap_scope_t scope)
{
    struct doomed doomed = {.walk.visit = gather_doomed, .heap = heap, .scope = scope};
    for (bool may_be_more = scope != KHEAP_NO_SCOPE; may_be_more;) {
        doomed.tiny_count = 0;
        heap_lock(heap);
        bool is_valid = core_walk(&heap->core, &doomed.walk);
        heap_unlock(heap);
        free_doomed(&doomed);
        may_be_more = is_valid && doomed.tiny_count == TINY_BLOCKS_MAX;
    }
    free_doomed_block(heap, doomed.overflowed); /* the free reports the overflow */
    return doomed.bytes;
}
