/* The slow path of an allocation. Start at `place`, at the end. Each step takes the lock and drops
 * it again, so hooks run and interrupts come between the steps. */
#ifndef KHEAP_PLACE_H
#define KHEAP_PLACE_H

#include "guard.h"

/* Leaves room under the 30,000 of kheap.h for the steps that are not counted. The linked port
 * promises to empty every cache, so there only the splitting of spans is limited. */
#define TAKE_BACK_EFFORT ((effort_t)22000)
#define CACHES_EFFORT (HEAP_CACHES && !PORT_IS_INLINE ? EFFORT_UNLIMITED : TAKE_BACK_EFFORT)

/* A block this long is worth emptying this CPU's cache for, before the heap grows. */
#define DRAINS_CACHE_FROM ((size_t)128 << 10)

/* The block of a realloc, which may yet find room where it is. */
struct old_block {
    void *start;
    bool slid; /* the answer contains it, and its bytes are still where they were */
};

/* A request that the first try could not serve. */
struct placing {
    struct label label;
    size_t align;
    struct old_block *old; /* or NULL */
    effort_t effort;       /* left for taking memory back */
};

/* A back end is promised a size of at least 1. */
INLINE size_t gross_size(struct label label)
{
    return TRAILER_SIZE ? with_trailer(label.size)
                        : label.size + (!BACKEND_SHORTCUTS && !label.size);
}

/* The caller holds the lock. */
INLINE void *label_block(kheap_t *heap, void *block, struct label label)
{
    if (TRAILER_SIZE && block)
        trailer_write(block, backend_size(&heap->core.backend, block), label);
    return block;
}

/* The usual try. It also sees to this CPU's cache. */
INLINE void *ask_first(kheap_t *heap, struct label label, size_t align)
{
    heap_lock(heap);
    void *block = caches_alloc(&heap->caches, &heap->core, gross_size(label), align);
    label_block(heap, block, label);
    heap_unlock(heap);
    return block;
}

/* Every way that there is without more memory. The caller holds the lock. */
COLD static void *ask_again(kheap_t *heap, struct placing *placing)
{
    struct core *core = &heap->core;
    size_t size = gross_size(placing->label);
    void *old = placing->old ? placing->old->start : NULL;
    if (old && core_resize(core, old, size))
        return label_block(heap, old, placing->label);
    void *block = core_alloc(core, size, placing->align, false);
    if (block)
        return label_block(heap, caches_unmark(block), placing->label);
    if (!old || !(block = backend_slide(&core->backend, old, size, placing->align)))
        return NULL;
    core_note_low_water(core);
    placing->old->slid = true;
    struct label whole = placing->label; /* no slack, whose record would overwrite old bytes */
    whole.size = backend_size(&core->backend, block) - TRAILER_SIZE;
    return label_block(heap, block, whole);
}

OUTLINE COLD void *take_back_idle(kheap_t *heap, struct placing *placing)
{
    heap_lock(heap);
    bool drains = HEAP_CACHES ? placing->label.size >= DRAINS_CACHE_FROM : false;
    if (drains)
        caches_drain_own(&heap->caches, &heap->core, &placing->effort);
    bool gained = drains;
    if (!backend_would_rather_grow(&heap->core.backend, placing->label.size))
        gained |= backend_take_back_idle(&heap->core.backend, &placing->effort);
    void *block = gained || placing->old ? ask_again(heap, placing) : NULL;
    heap_unlock(heap);
    return block;
}

/* Calls the grow hook, and returns whether the heap has grown. With a `placing`, it asks for that
 * before the lock is dropped, so that no other hart can have the memory first. */
COLD static bool call_grow_hook(kheap_t *heap, size_t needed, struct placing *placing, void **block)
{
    const kheap_config_t *config = &heap->config;
    size_t granted = 0;
    char *memory = config->grow(config->context, needed, &granted);

    heap_lock(heap);
    core_regions(&heap->core)->can_grow = memory;
    bool is_new = memory && !core_overlaps(&heap->core, memory, granted);
    bool grown = is_new && granted >= needed && core_add_grant(&heap->core, memory, granted);
    if (grown && placing)
        *block = ask_again(heap, placing);
    heap_unlock(heap);

    if (is_new && !grown && config->release)
        config->release(config->context, memory, granted);
    return grown;
}

/* What the hook is asked for. */
enum growth_ask {
    ASK_AMPLE, /* what the block lacks, and for a small one room for more like it */
    ASK_LEAST, /* after a refusal: only what it lacks */
    ASK_SURE,  /* after a grant that did not adjoin, or that another hart used: the whole block */
};

/* The bytes to ask for, or 0 if it is no use: as many were `refused`, or a failure is planned. */
COLD static size_t plan_growth(kheap_t *heap, const struct placing *placing, enum growth_ask ask,
                               size_t refused)
{
    struct core *core = &heap->core;
    size_t size = gross_size(placing->label), align = placing->align;
    heap_lock(heap);
    if (ask == ASK_AMPLE && !placing->old && heap_can_grow(&core->backend))
        size = backend_ample(&core->backend, size, align);
    size_t needed = core_grant_for(core, placing->old ? placing->old->start : NULL, size, align,
                                   ask == ASK_SURE);
    if (needed >= refused || (core->fail_growth && --core->fail_growth == 0))
        needed = 0;
    heap_unlock(heap);
    return needed;
}

OUTLINE COLD void *grow_for(kheap_t *heap, struct placing *placing)
{
    void *block = NULL;
    size_t needed, refused = SIZE_MAX;
    for (enum growth_ask ask = ASK_AMPLE; (needed = plan_growth(heap, placing, ask, refused));) {
        bool grown = call_grow_hook(heap, needed, placing, &block);
        if (block || ask == ASK_SURE || (!grown && ask == ASK_LEAST))
            break;
        refused = grown ? refused : needed;
        ask = grown ? ASK_SURE : ASK_LEAST;
    }
    return block;
}

/* For a back end that wants pages before it must have them. */
HELPER void grow_ahead(kheap_t *heap, size_t size, size_t align)
{
    struct core *core = &heap->core;
    for (size_t needed = 1; needed;) {
        heap_lock(heap);
        bool wanted = backend_wants_page(&core->backend, size, align) &&
                      !(core->fail_growth && --core->fail_growth == 0);
        needed = wanted ? core_grant_for(core, NULL, 1, 1, false) : 0;
        heap_unlock(heap);
        if (needed && !call_grow_hook(heap, needed, NULL, NULL))
            break;
    }
}

/* The last resort: the quarantine, the caches, and then sparse spans one at a time. */
OUTLINE COLD void *take_back_everything(kheap_t *heap, struct placing *placing)
{
    effort_t effort = CACHES_EFFORT - TAKE_BACK_EFFORT + placing->effort;
    guard_drain(heap, true, guard_caller(placing->label));

    heap_lock(heap);
    caches_drain(&heap->caches, &heap->core, &effort);
    (void)backend_take_back_idle(&heap->core.backend, &effort);
    effort -= CACHES_EFFORT - TAKE_BACK_EFFORT;
    void *block = ask_again(heap, placing);
    while (!block && backend_take_back_sparse(&heap->core.backend, &effort))
        block = ask_again(heap, placing);
    if (!block)
        caches_ask_others(&heap->caches);
    heap_unlock(heap);
    return block;
}

OUTLINE COLD bool fails_as_planned(kheap_t *heap)
{
    heap_lock(heap);
    bool fails = core_allocation_is_due(&heap->core);
    heap_unlock(heap);
    return fails;
}

/* A labelled block, or NULL. */
OUTLINE void *place(kheap_t *heap, struct label label, size_t align, struct old_block *old)
{
    if (unlikely(label.size >= REQUEST_MAX))
        return NULL;
    if (unlikely(shared_load(&heap->core.fail_allocation, relaxed)) && fails_as_planned(heap))
        return NULL;
    if (KHEAP_SCAN) /* its links count in grains */
        align = max_size(align, GRAIN);
    if (BACKEND_GROWS_AHEAD && heap->config.grow)
        grow_ahead(heap, gross_size(label), align);

    void *block = ask_first(heap, label, align);
    if (likely(block))
        return block;
    struct placing placing = {label, align, old, TAKE_BACK_EFFORT};
    block = take_back_idle(heap, &placing);
    if (!block && heap->config.grow)
        block = grow_for(heap, &placing);
    if (!block)
        block = take_back_everything(heap, &placing);
    return block;
}

#endif
