/* The general heap: spans for the small sizes that have many blocks, runs for aligned pages, and
 * the store for everything else. In a small heap there is only the store, as in tlsf.
 *
 * This file decides which of them serves a request that the fast path could not, and how much to
 * grow by. The fast path is in hybrid/quick.h. */
#include "hybrid/cached.h"
#include "hybrid/check.h"
#include "hybrid/quick.h"
#include "hybrid/regions.h"

#define BACKEND_RESIZES 1
#define BACKEND_CHECKS 1
#define BACKEND_COUNTS 1
#define BACKEND_SLIDES 1

/* The blocks that a class needs before it gets spans. An aligned one wastes more as a tagged block.
 */
#define MANY_BLOCKS 48
#define MANY_ALIGNED_BLOCKS 4

/* While there is plenty, so many requests are enough. */
#define COMMON_AFTER 8

/* Opening a longer span could pass 500 instructions. A span of aligned slots has to be longer, as
 * it loses a whole one to its header. */
#define SMALL_SPAN_PAGES_MAX ((size_t)12)
#define ALIGNED_SPAN_PAGES_MAX ((size_t)16)
#define FIRST_SPAN_PAGES_MAX 8
#define SPAN_SLOTS_MIN 3

/* Parts of the heap: what is grown by at a time, what is not worth using up first, and what is not
 * worth taking back first. */
#define AMPLE_SHARE 128
#define AMPLE_MAX ((size_t)64 << 10)
#define CRUMBS_SHARE 32
#define IDLE_SHARE 64

/* The pages that hold so many slots and no more than a span may have. */
INLINE size_t pages_holding(size_t slots, size_t size)
{
    return (slots * size + SPAN_HEADER + MAP_PAGE - 1) / MAP_PAGE;
}

/* The length of a class's next span. It is a fraction of what the class holds already, which bounds
 * the waste. Memory is spent on speed only while there is plenty. */
INLINE size_t span_pages_for(const struct ring *ring, size_t size, size_t align, bool plenty)
{
    size_t pages = max_size(ring->pages / (plenty ? 2 : 4),
                            plenty ? min_size(size / 64 + 2, FIRST_SPAN_PAGES_MAX) : 0);
    if (unlikely(size > SMALL_MAX))
        return pages_holding((min_size(pages, SPAN_PAGES_MAX - 8) * MAP_PAGE / size) | 1, size);
    return min_size(pages, min_size(align > GRAIN ? ALIGNED_SPAN_PAGES_MAX : SMALL_SPAN_PAGES_MAX,
                                    size / 4 - 1)); /* the last keeps to SPAN_SLOTS_MAX */
}

/* A class gets spans once it has many blocks, so that a part-empty span is a small share of them. A
 * size that only comes and goes never does: its blocks are recent. */
INLINE bool has_many_blocks(const struct ring *ring, size_t size, size_t align)
{
    ptrdiff_t many = align > GRAIN ? MANY_ALIGNED_BLOCKS : MANY_BLOCKS;
    return (ptrdiff_t)(ring->pages * MAP_PAGE) >= (many - ring->tagged) * (ptrdiff_t)size;
}

/* The size of the run that a request should get, or 0. */
INLINE size_t run_size_for(size_t size, size_t align)
{
    size = align > GRAIN ? aligned_class_size(size, align) : 0;
    return size && is_run_size(size) && large_class_of(size) - 1 < RUN_CLASS_MAX ? size : 0;
}

INLINE void *cut_tagged(struct backend *hybrid, size_t units, size_t align)
{
    return align > GRAIN ? store_take_aligned(&hybrid->store, units, align)
                         : take_tagged(hybrid, units);
}

/* Its lifetime goes unwatched: the size is about to be recent, and the call is long enough. */
OUTLINE void *deepen_and_cut(struct backend *hybrid, size_t units, size_t align)
{
    recent_deepen(hybrid, recent_list(hybrid, units), units);
    if (align > GRAIN)
        return store_take_aligned(&hybrid->store, units, align);
    struct block *block = store_search(&hybrid->store, units);
    return block ? store_cut_low(&hybrid->store, block, units) : NULL;
}

/* A recent block if there is one, and otherwise one cut from the store. */
OUTLINE void *take_middling(struct backend *hybrid, size_t units, size_t align)
{
    void *block;
    if (recent_take(hybrid, units, align, &block))
        return block;
    if (unlikely(recent_list(hybrid, units)->turned_away == units))
        return deepen_and_cut(hybrid, units, align);
    return cut_tagged(hybrid, units, align);
}

/* A tagged block in place of a slot, counted for its class. While there is plenty, a class that
 * keeps asking should get a span, not recent blocks. */
OUTLINE void *take_for_want_of_span(struct backend *hybrid, size_t size, size_t align,
                                    size_t size_class)
{
    size_t units = units_for(size);
    void *block =
        has_plenty(hybrid) ? cut_tagged(hybrid, units, align) : take_middling(hybrid, units, align);
    return count_tagged(hybrid, block, size_class);
}

/* When there is no room for a span. A `choosy` caller would rather grow than fill the last crumbs,
 * after which the next span would not lie against the one before. */
OUTLINE void *take_or_refuse(struct backend *hybrid, size_t size, size_t align, size_t size_class,
                             bool choosy)
{
    size_t free_units = hybrid->store.free_units;
    hybrid->span_retry_units =
        min_size(hybrid->span_retry_units, free_units + 2 * MAP_PAGE / GRAIN);
    if (choosy && heap_can_grow(hybrid) && free_units * GRAIN < heap_bytes(hybrid) / CRUMBS_SHARE)
        return NULL;
    return take_for_want_of_span(hybrid, size, align, size_class);
}

/* NULL if there is no room. Then no span is tried until more is free. */
OUTLINE void *take_from_new_span(struct backend *hybrid, size_t size_class, size_t size,
                                 size_t pages)
{
    size_t least = pages_holding(size > SMALL_MAX ? 1 : SPAN_SLOTS_MIN, size);
    struct span *span = span_open(hybrid, size_class, size, least, max_size(least + 1, pages));
    hybrid->span_retry_units = span ? 0 : SIZE_MAX;
    return span ? idle_unmark(span_take_first(span)) : NULL;
}

/* A slot of the class, whose slots have `slot_size` bytes, if it has or should have spans. */
INLINE void *take_of_class(struct backend *hybrid, size_t size, size_t align, size_t size_class,
                           size_t slot_size, bool choosy)
{
    struct ring *ring = &hybrid->tables->ring[size_class];
    void *block = ring_take(ring, slot_size);
    if (block)
        return idle_unmark(block);

    bool plenty = has_plenty(hybrid);
    if (!(plenty && ring->misses == COMMON_AFTER) && !has_many_blocks(ring, slot_size, align)) {
        ring->misses += plenty;
        return take_for_want_of_span(hybrid, size, align, size_class);
    }
    if (likely(hybrid->store.free_units >= hybrid->span_retry_units))
        block = take_from_new_span(hybrid, size_class, slot_size,
                                   span_pages_for(ring, slot_size, align, plenty));
    return block ? block : take_or_refuse(hybrid, size, align, size_class, choosy);
}

OUTLINE void *take_aligned_block(struct backend *hybrid, size_t size, size_t align, bool choosy)
{
    size_t class_size = aligned_class_size(size, align), size_class = class_of_size(class_size);
    if (size_class && unlikely(hybrid->renewal_is_due))
        tables_renew(hybrid);
    if (!hybrid->tables)
        return store_take_aligned(&hybrid->store, units_for(size), align);
    if (size_class && !is_run_size(class_size) && size_class < CLASS_COUNT)
        return take_of_class(hybrid, size, align, size_class, class_size, choosy);
    if (size_class && is_run_size(class_size) && size_class <= RUN_CLASS_MAX) {
        void *run;
        if (class_size <= QUICK_SIZE_MAX) {
            if (recent_take_run(hybrid, class_size, align, &run))
                return run;
            if (recent_runs(hybrid, class_size)->turned_away == class_size / GRAIN)
                recent_deepen(hybrid, recent_runs(hybrid, class_size), class_size / GRAIN);
        }
        if ((run = run_open(hybrid, size_class, class_size, align)))
            return run;
    }
    return size <= QUICK_SIZE_MAX ? take_middling(hybrid, units_for(size), align)
                                  : store_take_aligned(&hybrid->store, units_for(size), align);
}

/* While there are no tables, blocks are placed as tlsf would place them. */
OUTLINE void *take_before_tables(struct backend *hybrid, size_t size)
{
    store_set_current(&hybrid->store, NULL);
    return take_tagged(hybrid, units_for(size));
}

INLINE void *take_small(struct backend *hybrid, size_t size, bool choosy)
{
    size_t size_class = small_class_for(size + !size);
    return take_of_class(hybrid, size, GRAIN, size_class, size_class * GRAIN, choosy);
}

INLINE void *backend_alloc_choosily(struct backend *hybrid, size_t size, size_t align, bool choosy)
{
    if (unlikely(align > GRAIN))
        return take_aligned_block(hybrid, size, align, choosy);
    if (size > QUICK_SIZE_MAX)
        return take_tagged(hybrid, units_for(size));
    bool is_small = size <= SMALL_MAX - GRAIN;
    if (is_small && unlikely(hybrid->renewal_is_due))
        tables_renew(hybrid);
    if (unlikely(!hybrid->tables))
        return take_before_tables(hybrid, size);
    return is_small ? take_small(hybrid, size, choosy)
                    : take_middling(hybrid, units_for(size), GRAIN);
}

HELPER void *backend_alloc(struct backend *hybrid, size_t size, size_t align)
{
    return backend_alloc_choosily(hybrid, size, align, false);
}

static inline size_t backend_size(struct backend *hybrid, void *block)
{
    return identify(hybrid, block).usable;
}

HELPER void backend_free(struct backend *hybrid, void *block)
{
    free_any(hybrid, block);
}

/* A live block may hold its own mark, if freed bytes were copied back into it. The lists tell. */
COLD static inline bool backend_is_live(struct backend *hybrid, struct region *region, void *block)
{
    ptrdiff_t entry = page_map_get(&hybrid->map, page_number(block));
    if (!is_gap_entry(entry))
        return is_live_block(region, block);
    if (entry < 0)
        return entry <= PAGE_RUN && !padding(block, MAP_PAGE) &&
               !recent_has_run(hybrid, block, run_size(entry));
    struct span *span = span_at(page_number(block), entry);
    return (char *)block >= (char *)span + max_size(span->bump, SPAN_HEADER) &&
           span_slot(span, span_index(span, block)) == block &&
           !(has_idle_mark(hybrid->key, block) && idle_list_has(span->free, block));
}

/* A block without a tag stays only while at least half of it is wanted. */
static inline bool backend_resize(struct backend *hybrid, void *block, size_t size)
{
    if (!is_gap_entry(page_map_get(&hybrid->map, page_number(block)))) {
        if (block_of(block)->bin >= BIN_COUNT)
            uncount_tagged(hybrid, block_of(block));
        return store_resize(&hybrid->store, block_of(block), units_for(size));
    }
    size_t usable = backend_size(hybrid, block);
    return size <= usable && size + GRAIN > usable / 2;
}

COLD static void *backend_slide(struct backend *hybrid, void *block, size_t size, size_t align)
{
    if (identify(hybrid, block).how != FOUND_TAGGED)
        return NULL;
    uncount_tagged(hybrid, block_of(block));
    return store_slide(&hybrid->store, block_of(block), units_for(size), align);
}

COLD static size_t backend_need(struct backend *hybrid, size_t size, size_t align)
{
    (void)hybrid;
    return store_need(size + (run_size_for(size, align) ? 4 * GRAIN : 0), align);
}

COLD static size_t backend_lack(struct backend *hybrid, struct region *region, void *block,
                                size_t size, size_t align)
{
    if (block && identify(hybrid, block).how != FOUND_TAGGED)
        block = NULL;
    if (block || !hybrid->tables || !run_size_for(size, align))
        return store_lack(region, block, size, align);
    char *from = gap_place(hybrid, store_tail(region), max_size(align, MAP_PAGE));
    return (size_t)max_size((uintptr_t)from + run_size_for(size, align) + GRAIN,
                            (uintptr_t)region->end) -
           (uintptr_t)region->end;
}

/* A heap that grew by single pages would pay for the hook at every turn, and never have room for a
 * span or a new map. */
COLD static size_t backend_ample(struct backend *hybrid, size_t size, size_t align)
{
    (void)align;
    if (size > PAGE || !hybrid->shortcuts_open)
        return size;
    size_t more = min_size(heap_bytes(hybrid) / AMPLE_SHARE, AMPLE_MAX) +
                  (size < SMALL_MAX ? 4 * size + 2 * MAP_PAGE : 0);
    return size + more + (hybrid->map_is_short ? tables_renewal_bytes(hybrid) : 0);
}

/* Whether growing is the better course than taking back what little may be idle. */
INLINE bool backend_would_rather_grow(struct backend *hybrid, size_t size)
{
    size_t idle = hybrid->recent_units * GRAIN + hybrid->parked_pages * MAP_PAGE;
    return size <= QUICK_SIZE_MAX && heap_can_grow(hybrid) &&
           idle < heap_bytes(hybrid) / IDLE_SHARE;
}

static bool backend_take_back_idle(struct backend *hybrid, effort_t *effort)
{
    if (!hybrid->tables)
        return false;
    bool merged = recent_merge_all(hybrid, effort);
    return spans_close_parked(hybrid, effort) || merged;
}

COLD static bool backend_take_back_sparse(struct backend *hybrid, effort_t *effort)
{
    return hybrid->tables && spans_thin_next(hybrid, effort);
}

INLINE size_t backend_free_bytes(struct backend *hybrid)
{
    return store_free_bytes(&hybrid->store);
}

INLINE size_t backend_idle_bytes(struct backend *hybrid)
{
    size_t bytes = 0;
    for (size_t index = 0; hybrid->tables && index < RECENT_LISTS; index++) {
        const struct recent_list *list = &hybrid->tables->recent[index];
        bytes += (size_t)(list->depth - list->room) * (list->units * GRAIN - TAG_SIZE);
    }
    return bytes;
}

COLD static size_t backend_largest(struct backend *hybrid)
{
    size_t size_class = hybrid->tables ? SMALL_CLASS_MAX - 1 : 0;
    for (; size_class; size_class--) {
        const struct span *front = hybrid->tables->ring[size_class].front;
        if (front != NO_SPAN && (span_has_room(front) || front->next != front))
            break;
    }
    return max_size(size_class * GRAIN, store_largest(&hybrid->store));
}
