/* What the core asks of a back end only under a build option. With the option off, each function
 * returns a constant. The core includes this file after the back end. */
#ifndef KHEAP_CORE_OPTIONS_H
#define KHEAP_CORE_OPTIONS_H

#include "../backends/fast.h"

/* Whether a block that the heap allocated for its own use may be freed. With KHEAP_HARDEN it must
 * still be live, as the program may have overwritten its header; if it is not, the damage is
 * noted. */
INLINE bool backend_trusts_own_block(struct backend *backend, void *block)
{
    if (!KHEAP_HARDEN || backend_is_live(backend, region_of(backend, block), block))
        return true;
    defence_note(defence_of(backend), block);
    return false;
}

/* The usable size of a live block, if the back end's own view identifies it, and otherwise 0. This
 * serves a CPU whose copy of the view is missing or out of date. A single CPU has no copy, so there
 * is nothing more to learn. */
INLINE size_t backend_known_size(struct backend *backend, void *address)
{
    (void)backend, (void)address;
#if defined(BACKEND_FAST) && MANY_CPUS
    struct found_block found;
    if (backend_find(backend_view(backend), address, &found))
        return found.usable;
#endif
    return 0;
}

#endif
