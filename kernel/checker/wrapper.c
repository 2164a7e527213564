/* With CHECK=1 the library is built with this file as its back end. The file includes the real back
 * end, which CHECKED_BACKEND names. Then it redefines each call that may change the heap as a
 * wrapper, which makes the real call between ledger_open and ledger_close.
 *
 * The kernel gives no memory back, so backend_shrink and backend_split need no wrappers. */
#include CHECKED_BACKEND

#include "ledger.h"

/* The fast path is turned off, because the checker would not see the blocks that pass through it or
 * through a cache. */
#undef BACKEND_FAST

/* ---- The functions of struct ledger_questions ---- */

static struct backend *checked_backend;
static struct walk checked_walk;

static void checked_visit(struct walk *walk, char *start, size_t size, bool live)
{
    (void)walk;
    ledger_see_block((uintptr_t)start, size, live);
}

static bool checked_regions(void)
{
    return regions_check(regions_of(checked_backend));
}

static void checked_region_ends(void (*visit)(uintptr_t end))
{
    for (struct region *region = NULL; (region = region_after(checked_backend, region));)
        visit((uintptr_t)region->end);
}

static bool checked_walk_all(void)
{
    checked_walk = (struct walk){.visit = checked_visit};
    for (struct region *region = NULL; (region = region_after(checked_backend, region));) {
        ledger_see_region((uintptr_t)region->start, (uintptr_t)region->end);
        if (region->start != region->end && !backend_walk(checked_backend, region, &checked_walk))
            return false;
    }
    return true;
}

static bool checked_lists(void)
{
#ifdef BACKEND_CHECKS
    return backend_check(checked_backend, &checked_walk);
#else
    return true;
#endif
}

static bool checked_is_live(uintptr_t block)
{
    return backend_is_live(checked_backend, region_of(checked_backend, (void *)block),
                           (void *)block);
}

static size_t checked_size(uintptr_t block)
{
    return backend_size(checked_backend, (void *)block);
}

static size_t checked_largest(void)
{
    return backend_largest(checked_backend);
}

/* Starts a call that brings new memory. Unlike checked_open it does not walk the heap first: the
 * regions have grown already, and the back end cannot walk them until the call has returned. */
static void checked_open_growth(struct backend *backend, const char *format, size_t first,
                                size_t second)
{
    static const struct ledger_questions questions = {
        checked_regions, checked_region_ends, checked_walk_all, checked_lists,
        checked_is_live, checked_size,        checked_largest};
    checked_backend = backend;
    ledger_open(&questions, format, first, second);
}

static void checked_open(struct backend *backend, const char *format, size_t first, size_t second)
{
    ledger_catch_up();
    checked_open_growth(backend, format, first, second);
}

/* ---- The required calls ---- */

static size_t checked_need(struct backend *backend, size_t size, size_t align)
{
    checked_open(backend, "backend_need(%zu, %zu)", size, align);
    size_t need = backend_need(backend, size, align);
    ledger_close_unchanged();
    return need;
}
#define backend_need checked_need

static void checked_add(struct backend *backend, struct region *region)
{
    struct ledger_effect effect = {.from = (uintptr_t)region->start, .to = (uintptr_t)region->end};
    checked_open_growth(backend, "backend_add(0x%zx to 0x%zx)", effect.from, effect.to);
    backend_add(backend, region);
    ledger_close(effect);
}
#define backend_add checked_add

static void *checked_alloc(struct backend *backend, size_t size, size_t align)
{
    checked_open(backend, "backend_alloc(%zu, %zu)", size, align);
    void *block = backend_alloc(backend, size, align);
    ledger_close((struct ledger_effect){.made = (uintptr_t)block, .size = size, .align = align});
    return block;
}
#define backend_alloc checked_alloc

static void checked_free(struct backend *backend, void *block)
{
    checked_open(backend, "backend_free(0x%zx)", (uintptr_t)block, 0);
    backend_free(backend, block);
    ledger_close((struct ledger_effect){.ended = (uintptr_t)block});
}
#define backend_free checked_free

/* ---- The optional calls ---- */

/* Ends a resize or a slide of `block`. `start` is the block's new address, or NULL if the back end
 * refused. */
HELPER void checked_close_resize(void *block, void *start, size_t size, size_t align)
{
    if (start)
        ledger_close((struct ledger_effect){
            .ended = (uintptr_t)block, .made = (uintptr_t)start, .size = size, .align = align});
    else
        ledger_close_unchanged();
}

#ifdef BACKEND_RESIZES
HELPER bool checked_resize(struct backend *backend, void *block, size_t size)
{
    checked_open(backend, "backend_resize(0x%zx, %zu)", (uintptr_t)block, size);
    bool resized = backend_resize(backend, block, size);
    checked_close_resize(block, resized ? block : NULL, size, 1);
    return resized;
}
#define backend_resize checked_resize
#endif

#ifdef BACKEND_SLIDES
HELPER void *checked_slide(struct backend *backend, void *block, size_t size, size_t align)
{
    checked_open(backend, "backend_slide(0x%zx, %zu)", (uintptr_t)block, size);
    void *start = backend_slide(backend, block, size, align);
    checked_close_resize(block, start, size, align);
    return start;
}
#define backend_slide checked_slide
#endif

#ifdef BACKEND_EXTENDS
HELPER void checked_extend(struct backend *backend, struct region *region, char *old_end)
{
    struct ledger_effect effect = {.from = (uintptr_t)old_end, .to = (uintptr_t)region->end};
    checked_open_growth(backend, "backend_extend(0x%zx to 0x%zx)", effect.from, effect.to);
    backend_extend(backend, region, old_end);
    ledger_close(effect);
}
#define backend_extend checked_extend
#endif

#ifdef BACKEND_GROWS_AHEAD
HELPER bool checked_wants_page(struct backend *backend, size_t size, size_t align)
{
    checked_open(backend, "backend_wants_page(%zu, %zu)", size, align);
    bool wants = backend_wants_page(backend, size, align);
    ledger_close_unchanged();
    return wants;
}
#define backend_wants_page checked_wants_page
#endif

#ifdef BACKEND_RESHAPES
HELPER size_t checked_lack(struct backend *backend, struct region *region, void *block, size_t size,
                           size_t align)
{
    checked_open(backend, "backend_lack(%zu, %zu)", size, align);
    size_t lack = backend_lack(backend, region, block, size, align);
    ledger_close_unchanged();
    return lack;
}
#define backend_lack checked_lack

HELPER void checked_join(struct backend *backend, char *from, char *to)
{
    struct ledger_effect effect = {.from = (uintptr_t)from, .to = (uintptr_t)to};
    checked_open_growth(backend, "backend_join(0x%zx to 0x%zx)", effect.from, effect.to);
    backend_join(backend, from, to);
    ledger_close(effect);
}
#define backend_join checked_join
#endif
