/* The preload library's memory: grants for the heap, and a mapping for each of the largest blocks.
 * A mapping costs nothing until it is touched, grows without a copy, and goes back to the system as
 * soon as it is freed. */
#ifndef PRELOAD_PAGES_H
#define PRELOAD_PAGES_H

#include <kheap_malloc.h>
#include <stdatomic.h>

#include "port.h"

/* Blocks of at least mapping_threshold bytes are mapped. Freeing a larger mapping raises the
 * threshold to that size, up to 32 MiB, so that a program that keeps freeing such blocks gets them
 * from the heap. */
HIDDEN extern atomic_size_t mapping_threshold;
HIDDEN extern atomic_size_t mapped_bytes;

/* This flag is set while the thread is making the heap. A signal handler must not ask for the heap
 * then, because it would wait for ever. */
HIDDEN extern THREAD_LOCAL volatile bool pages_is_making_heap;

/* The header at the start of a mapping, just before its block. */
struct mapping {
    _Alignas(KHEAP_ALIGNMENT) size_t size; /* of the whole mapping */
    uint64_t seal;                         /* a checksum of the address and the size */
};

/* Returns whether a block has a mapping of its own. The block must start sizeof(struct mapping)
 * bytes into a page. */
HIDDEN bool mapping_is_sealed(const void *block);

/* Resizes a mapped block. A NULL `block` makes a new one, and a `size` of 0 frees it. Returns the
 * block, or NULL if it was freed or the call failed. */
HIDDEN void *mapping_resize(void *block, size_t size);

#endif
