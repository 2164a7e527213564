/* The preload library's memory, all of it from mmap. First come the heap's `grow` and `release`
 * hooks, and then the mappings that hold one large block each. */
#define _GNU_SOURCE
#include "pages.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <kheap_events.h>
#include <kheap_pages.h>
#include <kheap_sites.h>

#include "../../sync/atomics.h"

#define THRESHOLD_MAX ((size_t)32 << 20)

#define KEEP_FREE ((size_t)8 << 20)

/* The heap's memory is mapped and unmapped in pieces of at least LEAST_GRANT bytes. */
#define LEAST_GRANT ((size_t)1 << 20)

#ifndef KHEAP_MALLOC_SITES
#define KHEAP_MALLOC_SITES 32768
#endif
#ifndef KHEAP_MALLOC_SCOPES
#define KHEAP_MALLOC_SCOPES 1024
#endif
#ifndef KHEAP_MALLOC_EVENTS
#define KHEAP_MALLOC_EVENTS 1024
#endif

/* The first grant has room for the observers' tables. The capacities of sites and events are
 * rounded up to a power of two, which at most doubles them. */
#define SITES_ROOM ((size_t)KHEAP_MALLOC_SITES * 2 * (KHEAP_SITE_DEPTH + 7) * sizeof(size_t))
#define SCOPES_ROOM ((size_t)KHEAP_MALLOC_SCOPES * 256)
#define EVENTS_ROOM ((size_t)KHEAP_MALLOC_EVENTS * 2 * KHEAP_MAX_CPUS * sizeof(kheap_event_t))
#define FIRST_GRANT                                                                                \
    (LEAST_GRANT + (KHEAP_SITES ? SITES_ROOM : 0) + (KHEAP_SCOPES ? SCOPES_ROOM : 0) +             \
     (KHEAP_EVENTS ? EVENTS_ROOM : 0))

/* Linux places each new mapping below the last. The heap asks for its second grant HEADROOM bytes
 * below the first, so that from there it can grow upwards in one piece. */
#define HEADROOM ((uintptr_t)1 << (sizeof(void *) > 4 ? 38 : 29))

atomic_size_t mapping_threshold = (size_t)256 << 10, mapped_bytes;
THREAD_LOCAL volatile bool pages_is_making_heap;
static atomic_size_t next_grant; /* the address to suggest to mmap */

static void *map_pages(size_t needed, size_t *granted)
{
    int saved_errno = errno;
    *granted = (needed + LEAST_GRANT - 1) / LEAST_GRANT * LEAST_GRANT;
    void *pages = mmap((void *)next_grant, *granted, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    errno = saved_errno;
    if (pages == MAP_FAILED)
        return NULL;
    uintptr_t end = (uintptr_t)pages + *granted;
    next_grant = next_grant || end <= HEADROOM ? end : end - HEADROOM;
    return pages;
}

static void unmap_pages(void *pages, size_t size)
{
    uintptr_t end = (uintptr_t)pages + size;
    munmap(pages, size);
    (void)atomics_swap_if(&next_grant, &end, (uintptr_t)pages, relaxed);
}

/* Unmapping part of a mapping splits it, and a process may have only 65,530 mappings. So a short
 * run of released pages stays mapped and waits in `holes`, where only the page with its record uses
 * memory. */
static kheap_pages_t holes;

static uintptr_t lock_holes(void)
{
    uintptr_t state = kheap_port_irq_save();
    KHEAP_PORT_LOCK();
    return state;
}

static void unlock_holes(uintptr_t state)
{
    KHEAP_PORT_UNLOCK();
    kheap_port_irq_restore(state);
}

static void *grow(void *context, size_t needed, size_t *granted)
{
    (void)context;
    uintptr_t state = lock_holes();
    *granted = needed;
    void *pages = kheap_pages_alloc(&holes, needed, PAGE);
    unlock_holes(state);
    return pages ? pages : map_pages(needed, granted);
}

/* A run's record is in its first page. When new pages merge with the run above them, that run's old
 * record is no longer needed, and its page can be discarded too. */
static void add_hole(char *pages, size_t size)
{
    bool joins_above = kheap_pages_any_free(&holes, pages + size, 1);
    kheap_pages_add(&holes, pages, size);
    if (joins_above)
        madvise(pages + size, PAGE, MADV_DONTNEED);
}

static void release(void *context, void *pages, size_t size)
{
    (void)context;
    int saved_errno = errno;
    madvise(pages, size, MADV_DONTNEED);
    uintptr_t state = lock_holes();
    add_hole(pages, size);
    size = kheap_pages_largest(&holes);
    pages = size >= LEAST_GRANT ? kheap_pages_alloc(&holes, size, PAGE) : NULL;
    unlock_holes(state);
    if (pages)
        unmap_pages(pages, size);
    errno = saved_errno;
}

static void report_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    dprintf(STDERR_FILENO, "kheap: %s of %p (%zu bytes), called from %p\n",
            kheap_fault_name(fault->kind), fault->address, fault->size, fault->caller);
    if (fault->allocated_by)
        dprintf(STDERR_FILENO, "kheap: it was allocated at %p\n", fault->allocated_by);
    abort();
}

kheap_t *kheap_malloc_make_heap(void)
{
    pages_is_making_heap = true;
    size_t size;
    void *memory = map_pages(FIRST_GRANT, &size);
    kheap_config_t config = {.grow = grow,
                             .release = release,
                             .release_pages = sysconf(_SC_PAGESIZE) == KHEAP_PAGE_SIZE,
                             .keep_free = KEEP_FREE,
                             .on_fault = report_fault,
                             .scope_capacity = KHEAP_MALLOC_SCOPES,
                             .site_capacity = KHEAP_MALLOC_SITES,
                             .event_capacity = KHEAP_MALLOC_EVENTS};
    kheap_t *heap = memory ? kheap_create(memory, size, &config) : NULL;
    pages_is_making_heap = false;
    return heap;
}

static uint64_t seal_of(const struct mapping *mapping)
{
    return ((uintptr_t)mapping ^ 0x6a09e667f3bcc909u) * 0x9e3779b97f4a7c15u + mapping->size;
}

/* For a block of the heap this reads the bytes just before it, which is safe because they are in
 * the same page. */
bool mapping_is_sealed(const void *block)
{
    const struct mapping *mapping = (const struct mapping *)block - 1;
    return mapping->seal == seal_of(mapping);
}

void *mapping_resize(void *block, size_t size)
{
    struct mapping *mapping = block ? (struct mapping *)block - 1 : NULL;
    size_t old_size = mapping ? mapping->size : 0;
    if (size > PTRDIFF_MAX - 2 * PAGE)
        return NULL;
    size = size ? round_up(size + sizeof *mapping, PAGE) : 0;
    if (size == old_size)
        return block;

    int saved_errno = errno;
    if (!size) {
        munmap(mapping, old_size);
        if (old_size > mapping_threshold && old_size <= THRESHOLD_MAX)
            mapping_threshold = old_size;
    } else if (mapping) {
        mapping = mremap(mapping, old_size, size, MREMAP_MAYMOVE);
    } else {
        mapping = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    }
    errno = saved_errno;
    if (mapping == MAP_FAILED)
        return NULL;
    mapped_bytes += size - old_size;
    if (!size)
        return NULL;
    mapping->size = size;
    mapping->seal = seal_of(mapping);
    return mapping + 1;
}
