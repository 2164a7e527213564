/* hybrid as it is built, from prepared states in which a few calls open, fill, empty and thin a
 * span, and grow and trim the heap. All but a few KiB are taken by a block that is never freed.
 * Usage: states_hybrid slots|spans|runs|adjoining|scattered|pages|margin DEPTH, the last four with
 * -DGRANTS */
#define HEAP_BYTES (32 << 10)
#ifndef GRANTS
#define GRANTS 0
#endif
#define BLOCKS_MAX 6

#include "model.h"

/* Four make a span, and three of them lie across two pages. An aligned block never takes a hole. */
#define SLOT_SIZE 992
#define SLOT_ALIGN 32

enum { ALLOCS_MAX = 4, TRIM = ALLOCS_MAX, FIRST_FOR_A_BLOCK };
enum { FREE, FREE_AND_WATCH, REALLOC, FOR_EACH_BLOCK };

static const struct scenario {
    const char *name;
    size_t free_bytes, stride, realloc_size;
    struct {
        size_t size, align;
    } alloc[ALLOCS_MAX];
    size_t keep_free; /* with release_pages */
} scenarios[] = {
    {"slots", 9 << 10, 0, 0, {{SLOT_SIZE, SLOT_ALIGN}, {HEAP_BYTES, 16}}, 0},
    {"spans", 9 << 10, 0, 0, {{SLOT_SIZE, SLOT_ALIGN}, {2000, 16}, {HEAP_BYTES, 16}}, 0},
    {"runs",
     8 << 10,
     0,
     1500,
     {{SLOT_SIZE, SLOT_ALIGN}, {1100, 16}, {1024, 1024}, {HEAP_BYTES, 16}},
     0},
    {"adjoining", 2 << 10, 1, 0, {{SLOT_SIZE, SLOT_ALIGN}, {3000, 16}, {PAGE, PAGE}}, 0},
    {"scattered", 2 << 10, 2, 0, {{SLOT_SIZE, SLOT_ALIGN}, {3000, 16}, {PAGE, PAGE}}, 0},
    {"pages", 2 << 10, 1, 0, {{SLOT_SIZE, SLOT_ALIGN}, {3000, 16}, {9000, 16}}, HEAP_BYTES},
    {"margin", 2 << 10, 1, 0, {{SLOT_SIZE, SLOT_ALIGN}, {3000, 16}, {9000, 16}}, 1},
};

static const struct scenario *scenario = scenarios;

/* That the search has come to. */
static struct {
    bool full_span, empty_span, thinned_span, run, grant, page_block, split_region, unasked_release;
} met;

static struct backend *hybrid(void)
{
    return &heap->core.backend;
}

static struct span *span_on_page(size_t page)
{
    char *start = world.memory + page * MAP_PAGE;
    return map_get(hybrid(), start) == 0 ? (struct span *)(void *)start : NULL;
}

/* Only whether a span is parked matters, not in which place. */
static void forget_counts(void)
{
    struct hybrid_tables *tables = hybrid()->tables;
    if (tables->parking_turn && !tables->parked[tables->parking_turn])
        tables->parking_turn = 0; /* none is parked */
    hybrid()->recent = (struct recent_leaf){0};
    heap->caches.drain_requests = 0;
    heap->caches.uncached_frees = FREES_PER_TRY - 1;
}

static bool move_trim(bool aloud)
{
    say(aloud, "kheap_trim()");
    kheap_trim(heap);
    require(world.blocks || !world.granted_pages);
    settle();
    return true;
}

static bool make_move(unsigned move, bool aloud)
{
    if (move < ALLOCS_MAX)
        return scenario->alloc[move].size &&
               move_alloc(scenario->alloc[move].size, scenario->alloc[move].align, aloud);
    if (move == TRIM)
        return GRANTS && move_trim(aloud);
    size_t nth = (move - FIRST_FOR_A_BLOCK) / FOR_EACH_BLOCK,
           way = (move - FIRST_FOR_A_BLOCK) % FOR_EACH_BLOCK;
    if (way == REALLOC)
        return scenario->realloc_size &&
               move_realloc(nth, scenario->realloc_size, 16, false, aloud);
    size_t before = releases;
    bool moved = move_free(nth, way == FREE_AND_WATCH, aloud);
    met.unasked_release |= releases != before;
    return moved;
}

static void check_state(void)
{
    check_model();
    for (size_t page = 0; page < sizeof world.memory / MAP_PAGE; page++) {
        const struct span *span = span_on_page(page);
        met.full_span |= span && !span->next;
        met.empty_span |= span && span->parked;
        met.thinned_span |= span && span->thinned;
        met.run |= map_get(hybrid(), world.memory + page * MAP_PAGE) <= PAGE_RUN;
    }
    met.split_region |= core_regions(&heap->core)->count > 1;
    met.grant |= world.granted_pages;
    met.page_block |= heap->core.page_blocks.count;
}

int main(int count, char **arguments)
{
    require(count == 3);
    while (strcmp(scenario->name, arguments[1]) != 0)
        require(++scenario < scenarios + sizeof scenarios / sizeof *scenarios);
    require(!GRANTS == !scenario->stride);
    stride = scenario->stride;
    config.keep_free = scenario->keep_free;
    config.release_pages = scenario->keep_free;
    may_watch = true;
    open_heap(HEAP_BYTES);
    pinned_blocks = kheap_alloc(heap, kheap_largest(heap) - scenario->free_bytes) != NULL;
    small_ring(hybrid(), SLOT_SIZE)->misses = MANY_MISSES;
    settle();
    search_states(FIRST_FOR_A_BLOCK + BLOCKS_MAX * FOR_EACH_BLOCK, strtoul(arguments[2], NULL, 10));

    require(met.empty_span || stride == 2);
    require(GRANTS ? met.grant && releases : met.full_span && met.thinned_span);
    require(met.run || !scenario->realloc_size);
    require(met.split_region || !config.release_pages);
    require(met.unasked_release == (config.keep_free == 1));
    require(met.page_block || stride != 2);
    return 0;
}
