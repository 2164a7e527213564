/* Stand-ins for the optional parts of backend.h that the chosen back end leaves out. */
#ifndef KHEAP_DEFAULTS_H
#define KHEAP_DEFAULTS_H

#include "backend.h"

#ifndef BACKEND_RESIZES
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
    return true; /* no lists, so the walk has seen all that there is */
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

#ifndef BACKEND_SPANS
#define BACKEND_SPANS 0
#endif

#endif
