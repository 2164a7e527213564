/* KHEAP_PAGES: a page allocator to put behind a heap's `grow` and `release` hooks. docs/harts.md
 * has an example. The allocator has no lock, so only one caller at a time may use it.
 *
 * A run is a number of contiguous pages. The allocator gives the lowest run that fits, so that
 * successive runs tend to adjoin. It keeps its records in the free pages themselves, so every page
 * can be handed out, and all of them must be mapped.
 *
 * A call takes time logarithmic in the number of free runs. The exception is a request whose
 * alignment is above a page and differs from its size. */
#ifndef KHEAP_PAGES_H
#define KHEAP_PAGES_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

/* A structure that is all zero is an allocator with no pages. */
typedef struct {
    struct kheap_page_run *runs; /* private */
    size_t free;                 /* bytes in free pages */
} kheap_pages_t;

/* Adds the whole pages that lie inside `memory`. This is also how you free all or part of a run.
 * Returns KHEAP_OVERLAP, with nothing changed, if any of the pages is free already. */
kheap_status_t kheap_pages_add(kheap_pages_t *pages, void *memory, size_t size);

/* Returns a run of `size` bytes, rounded up to whole pages, and aligned to a page and to `align`.
 * Returns NULL if there is no such run, if `size` is 0, or if `align` is not a power of two. */
void *kheap_pages_alloc(kheap_pages_t *pages, size_t size, size_t align);

/* Returns the bytes in the largest free run. */
size_t kheap_pages_largest(const kheap_pages_t *pages);

/* Returns whether any byte of the range is free. */
bool kheap_pages_any_free(const kheap_pages_t *pages, const void *memory, size_t size);

#ifdef __cplusplus
}
#endif
#endif
