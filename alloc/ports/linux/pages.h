/* The preload library's memory: grants for the heap, and mappings for the largest blocks, which
 * cost nothing until they are touched, grow without a copy, and go back as soon as they are freed.
 */
#ifndef PRELOAD_PAGES_H
#define PRELOAD_PAGES_H

#include <kheap_malloc.h>
#include <stdatomic.h>

#include "port.h"

/* Blocks this long are mapped. It rises to what the program keeps freeing, up to 32 MiB. */
HIDDEN extern atomic_size_t mapping_threshold;
HIDDEN extern atomic_size_t mapped_bytes;

/* For a signal's handler, which would wait for that for ever. */
HIDDEN extern THREAD_LOCAL volatile bool pages_is_making_heap;

/* The start of a mapping, just before its block. */
struct mapping {
    _Alignas(KHEAP_ALIGNMENT) size_t size;
    uint64_t seal;
};

/* Whether a block that starts just after a page does is a mapping's. */
HIDDEN bool mapping_is_sealed(const void *block);

/* Makes, resizes or frees a mapping: from no block, and to size 0. NULL if that fails. */
HIDDEN void *mapping_resize(void *block, size_t size);

#endif
