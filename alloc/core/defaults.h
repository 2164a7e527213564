/* Stand-ins for the optional functions that the chosen back end leaves out. With them, the core and
 * the layers above can call the optional functions of backend.h, and the few of sweep.h and fast.h
 * that are here, without an #if. Where they have to know, they test a BACKEND_ macro, which is
 * defined as 0 here if the back end has not defined it. */
#ifndef KHEAP_DEFAULTS_H
#define KHEAP_DEFAULTS_H

#include "../backends/fast.h"
#include "options.h"
#include "../backends/sweep.h"

/* ---- backend.h ---- */

#ifndef BACKEND_RESIZES
/* A block stays where it is while more than half of it is wanted, or if it is tiny. */
static inline bool backend_resize(struct backend *backend, void *block, size_t size)
{
    size_t usable = backend_size(backend, block);
    return size <= usable && (size > usable / 2 || usable <= 2 * GRAIN);
}
#endif

#ifndef BACKEND_EXTENDS
#define BACKEND_EXTENDS 0
static void backend_extend(struct backend *backend, struct region *region, char *old_end)
{
    (void)backend, (void)region, (void)old_end;
}
#endif

#ifndef BACKEND_SHRINKS
static bool backend_shrink(struct backend *backend, struct region *region, char *end)
{
    (void)backend, (void)region, (void)end;
    return false;
}
#endif

#ifndef BACKEND_CHECKS
static bool backend_check(struct backend *backend, const struct walk *walk)
{
    (void)backend, (void)walk;
    return true; /* the walk is the only check that such a back end gets */
}
#endif

#ifndef BACKEND_GROWS_AHEAD
#define BACKEND_GROWS_AHEAD 0
static inline bool backend_wants_page(struct backend *backend, size_t size, size_t align)
{
    (void)backend, (void)size, (void)align;
    return false;
}
#endif

#ifndef BACKEND_NOTE_SHIFT
#define BACKEND_NOTE_SHIFT 0
#endif

#ifndef BACKEND_NOTE_BLANK
#define BACKEND_NOTE_BLANK 0
#endif

#ifndef BACKEND_COUNTS
#define BACKEND_COUNTS 0
static inline size_t backend_free_bytes(struct backend *backend)
{
    return backend_largest(backend);
}
#endif

#ifndef BACKEND_SLIDES
static void *backend_slide(struct backend *backend, void *block, size_t size, size_t align)
{
    (void)backend, (void)block, (void)size, (void)align;
    return NULL;
}
#endif

#ifndef BACKEND_RESHAPES
#define BACKEND_RESHAPES 0
static size_t backend_lack(struct backend *backend, struct region *region, void *block, size_t size,
                           size_t align)
{
    (void)region, (void)block;
    return backend_need(backend, size, align);
}

static void backend_join(struct backend *backend, char *from, char *to)
{
    (void)backend, (void)from, (void)to;
}

static void backend_visit_free(struct backend *backend, size_t least, struct walk *walk)
{
    (void)backend, (void)least, (void)walk;
}

static void backend_split(struct backend *backend, char *stretch, char *from, char *to)
{
    (void)backend, (void)stretch, (void)from, (void)to;
}
#endif

/* ---- sweep.h; core/sweep.h does without the rest of it ---- */

#ifndef BACKEND_SWEEPS
#define BACKEND_SWEEPS 0
#define backend_round_up(backend, size, align) (size)
#define backend_alloc_outside(backend, size, avoided) NULL
#endif

/* ---- fast.h ---- */

#ifndef BACKEND_FAST
#define BACKEND_FAST 0
#endif

/* The guard has to see every free, so it does without the fast path. */
#define CORE_IS_FAST (BACKEND_FAST && !KHEAP_GUARD)

#if !CORE_IS_FAST

/* Without the fast path there are no slots, and nothing is kept idle. */
#define backend_open(backend) ((void)0)
#define backend_free_sized(backend, block, usable) backend_free(backend, block)
#define backend_preferred_growth(backend, size, align, adjoining, survivors_keep_grants)           \
    ((void)(survivors_keep_grants), (size))
#define backend_merge_idle(backend, budget) ((void)(budget))
#define backend_can_merge_idle(backend) true
#define backend_thin(backend) false
#define backend_visit_free_slots(backend, walk) ((void)0)

/* Without the fast path there is no page map, nor any other table. */
#define backend_has_tables_for(size, align) false
#define backend_learn(backend, region, block) ((void)0)
#define backend_forget(backend, start, size) ((void)0)
#define backend_needs_rebuild(backend) ((void)(backend), false)
#define backend_is_rebuilding(backend) false
#define backend_rebuild_step(backend) ((void)0)
#define backend_drop_tables(backend) ((void)(backend), false)
#define backend_move_tables(backend) ((void)0)

/* What the heap reserves for itself is an ordinary live block. */
#define backend_reserve backend_alloc
#define backend_reserve_outside backend_alloc_outside
#define backend_unreserve free_own_block
HELPER void free_own_block(struct backend *backend, void *block)
{
    if (backend_trusts_own_block(backend, block))
        backend_free(backend, block);
}

#endif

#endif
