/* BACKEND_SWEEPS: what the code that grows the heap and gives memory back knows of a back end,
 * beyond backend.h. Every back end that is built on the store and reshapes its regions has it.
 * Unlike backend.h, it may change between releases.
 *
 * A *sweep* is the search for memory that can go back to the page allocator. It goes through the
 * large free stretches, the largest first, and may be left and taken up again at any point, so that
 * each step takes a bounded time. Each stretch that it passes gets a *note* of its *spare* bytes,
 * those that could go back. The note lasts for as long as the stretch stays as it is. (These notes
 * have nothing to do with those of BACKEND_NOTE_SHIFT.)
 *
 * The caller holds the heap's lock. */
#ifndef KHEAP_SWEEP_H
#define KHEAP_SWEEP_H

#include "backend.h"

#ifdef BACKEND_SWEEPS

/* The stretch that the latest call freed into or allocated from, if it is large. It is on no list,
 * so a sweep does not come to it, and the caller has to look at it separately. */
HELPER struct heap_stretch backend_latest_stretch(struct backend *backend);

/* Returns the stretch that the sweep has come to, and takes its note off. At the end of a sweep it
 * returns an empty stretch, and the next call starts a new sweep. Unless the sweep is `thorough`,
 * it may skip stretches that already have a note. */
HELPER struct heap_stretch backend_next_stretch(struct backend *backend, bool thorough);

/* Gives the stretch that the sweep has come to a note of `spare` bytes, and passes it. */
HELPER void backend_pass_stretch(struct backend *backend, char *stretch, size_t spare);

HELPER void backend_restart_sweep(struct backend *backend);
HELPER bool backend_is_sweeping(struct backend *backend);

/* The spare bytes of all the stretches that have a note. */
HELPER size_t backend_spare_bytes(struct backend *backend);

/* The size to make room for, so that once that room is free, every request like this one finds
 * it. */
HELPER size_t backend_round_up(struct backend *backend, size_t size, size_t align);

/* Like backend_alloc, but the block has no byte in either of the `avoided` stretches. It tries only
 * a few free blocks, so it may return NULL although there is room. */
HELPER void *backend_alloc_outside(struct backend *backend, size_t size,
                                   const struct heap_stretch avoided[2]);

#endif
#endif
