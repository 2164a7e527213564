/* Asking the hook for memory. It runs with the lock dropped. */
#ifndef KHEAP_GROW_H
#define KHEAP_GROW_H

#include "request.h"

/* What the hook is asked for, in the order in which one call may come to it. */
enum growth_ask {
    ASK_AMPLE, /* what the block lacks, and room for more like it */
    ASK_LEAST, /* after a refusal: only what it lacks */
    ASK_WHOLE, /* after a grant that fell short, as it did not adjoin or another hart was quicker */
    ASK_TOP_UP, /* after a refusal of that, if the short grant had to be kept: what it lacks */
    ASK_NO_MORE,
};

/* Calls the hook, and returns whether it gave as much as was asked. The request is tried before the
 * lock is dropped, so that nothing else can have the memory first. */
COLD static bool call_grow_hook(kheap_t *heap, size_t needed, const struct core_need *need,
                                struct request *request)
{
    const kheap_config_t *config = &heap->config;
    size_t granted = 0;
    char *memory = config->grow(config->context, needed, &granted);

    heap_lock(heap);
    core_regions(&heap->core)->can_grow = memory;
    bool is_new = memory && !core_overlaps(&heap->core, memory, granted);
    bool suffices = is_new && granted >= needed;
    bool taken = suffices && core_add_grant(&heap->core, memory, granted, need);
    if (taken && request) {
        request->steps -= CORE_IS_FAST && request->steps;
        request->ask(heap, request);
    }
    heap_unlock(heap);

    if (is_new && !taken && config->release)
        config->release(config->context, memory, granted);
    return request ? suffices : taken;
}

/* Counts a growth, and returns whether it is the one that is planned to fail. */
HELPER bool growth_is_due(struct core *core)
{
    return core->fail_growth && --core->fail_growth == 0;
}

/* The bytes to ask for, or 0 if it is no use: as many were `refused`, or a failure is planned. */
COLD static size_t plan_growth(kheap_t *heap, const struct request *request, enum growth_ask ask,
                               size_t refused)
{
    struct core *core = &heap->core;
    struct core_need need = {request->need.block, request->need.size, request->need.align};
    heap_lock(heap);
    if (ask == ASK_AMPLE && !need.block && heap_can_grow(&core->backend))
        need.size = backend_ample(&core->backend, need.size, need.align, core->adjoining);
    size_t needed = core_grant_for(core, &need, core->frontier,
                                   ask == ASK_TOP_UP || (ask != ASK_WHOLE && core->adjoining));
    if (needed >= refused || growth_is_due(core))
        needed = 0;
    heap_unlock(heap);
    return needed;
}

OUTLINE COLD void grow_for(kheap_t *heap, struct request *request)
{
    size_t needed, refused = SIZE_MAX;
    for (enum growth_ask ask = ASK_AMPLE; !request->block && ask != ASK_NO_MORE &&
                                          (needed = plan_growth(heap, request, ask, refused));) {
        if (call_grow_hook(heap, needed, &request->need, request)) {
            ask = ask < ASK_WHOLE ? ASK_WHOLE : ASK_NO_MORE;
        } else {
            refused = needed;
            ask = ask == ASK_AMPLE || (ask == ASK_WHOLE && !heap->config.release) ? ask + 1
                                                                                  : ASK_NO_MORE;
        }
    }
}

/* For a back end that wants pages before it must have them. */
HELPER void grow_ahead(kheap_t *heap, size_t size, size_t align)
{
    struct core *core = &heap->core;
    const struct core_need anything = {NULL, 1, 1};
    for (size_t needed = 1; needed;) {
        heap_lock(heap);
        bool wanted = backend_wants_page(&core->backend, size, align) && !growth_is_due(core);
        needed = wanted ? core_grant_for(core, &anything, core->frontier, core->adjoining) : 0;
        heap_unlock(heap);
        if (needed && !call_grow_hook(heap, needed, &anything, NULL))
            break;
    }
}

#endif
