/* A page allocator to put behind a heap's growth hooks.
 *
 * It keeps its records in the free pages, so every page can be handed out, and all of them must be
 * mapped. It gives the lowest run that fits, so that successive grants tend to adjoin. A call takes
 * time logarithmic in the number of free runs, unless it asks for an alignment above a page that is
 * not also its size. There is no lock: the caller serialises. */
#ifndef KHEAP_PAGES_H
#define KHEAP_PAGES_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

/* All zero is an allocator with no pages. */
typedef struct {
    struct kheap_page_run *runs; /* private */
    size_t free;                 /* bytes */
} kheap_pages_t;

/* Adds the whole pages inside a region, or takes back all or part of an allocated run.
 * KHEAP_OVERLAP, with nothing changed, if any of them is free already. */
kheap_status_t kheap_pages_add(kheap_pages_t *pages, void *memory, size_t size);

/* `size` bytes, rounded up to pages, aligned to a page and to `align`. NULL if there is no such
 * run, if `size` is 0, or if `align` is no power of two. */
void *kheap_pages_alloc(kheap_pages_t *pages, size_t size, size_t align);

/* Bytes in the longest free run. */
size_t kheap_pages_largest(const kheap_pages_t *pages);

/* Whether any byte of the range is free. */
bool kheap_pages_any_free(const kheap_pages_t *pages, const void *memory, size_t size);

#ifdef __cplusplus
}
#endif
#endif
