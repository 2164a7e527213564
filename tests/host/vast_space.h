/* A heap on a page allocator that has a vast address space, and counts what the heap holds of it.
 * Include this first. */
#ifndef VAST_SPACE_H
#define VAST_SPACE_H

#define _DEFAULT_SOURCE
#include <sys/mman.h>

#include "rig.h"

#define PAGE ((size_t)KHEAP_PAGE_SIZE)
#define SPACE ((size_t)16 << 30)

enum spacing { APART, IN_A_ROW, LIKE_SBRK };

/* Exact grants out of a vast space. Only what the heap has can be touched. */
static struct {
    char *space, *top;
    enum spacing spacing;
    size_t held, most_held, limit; /* bytes, without the first memory */
    size_t least_grant, grows, releases, exhaustions;
} pages;

static kheap_t *heap;
static void *blocks[100000];

static inline void *grow(void *context, size_t needed, size_t *granted)
{
    (void)context;
    pages.grows++;
    needed = needed < pages.least_grant ? pages.least_grant : needed;
    if (needed > pages.limit - pages.held)
        return NULL;
    char *memory = pages.top + (pages.spacing == APART ? PAGE : 0);
    assert_int_equal(mprotect(memory, needed, PROT_READ | PROT_WRITE), 0);
    pages.top = memory + needed;
    pages.held += *granted = needed;
    pages.most_held = pages.held > pages.most_held ? pages.held : pages.most_held;
    return memory;
}

static inline void release(void *context, void *memory, size_t size)
{
    (void)context;
    assert_false(interrupts_off);
    if (pages.spacing == LIKE_SBRK) {
        assert_ptr_equal((char *)memory + size, pages.top);
        pages.top = memory;
    }
    pages.releases++;
    pages.held -= size;
    assert_ptr_equal(mmap(memory, size, PROT_NONE,
                          MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_FIXED, -1, 0),
                     memory);
}

static inline void open_heap(size_t first, enum spacing spacing, kheap_config_t config)
{
    if (pages.space)
        munmap(pages.space, SPACE);
    memset(&pages, 0, sizeof pages);
    memset(blocks, 0, sizeof blocks);
    pages.space = mmap(NULL, SPACE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    assert_int_equal(mprotect(pages.space, first, PROT_READ | PROT_WRITE), 0);
    pages.top = pages.space + first;
    pages.spacing = spacing;
    pages.limit = SPACE / 2;
    config.grow = grow;
    config.trim_from_top = spacing == LIKE_SBRK;
    assert_non_null(heap = kheap_create(pages.space, first, &config));
}

static const kheap_config_t releasing = {.release = release};

static inline void *take(size_t size)
{
    void *block = kheap_alloc(heap, size);
    assert_non_null(block);
    return block;
}

static inline void take_all(size_t count, size_t size)
{
    for (size_t i = 0; i < count; i++)
        blocks[i] = take(size);
}

static inline void free_all(size_t count)
{
    for (size_t i = 0; i < count; i++)
        kheap_free(heap, blocks[i]);
}

static inline size_t trim(void)
{
    kheap_flush_cpu(heap);
    size_t held = pages.held, released = kheap_trim(heap);
    assert_true(released == held - pages.held && kheap_check(heap));
    return released;
}

/* Returns how many blocks that took. */
static inline size_t fill_without_growing(void)
{
    size_t count = 0, limit = pages.limit;
    pages.limit = pages.held;
    for (size_t size = 4000; size; size /= 4)
        while ((blocks[count] = kheap_alloc(heap, size)))
            count++;
    pages.limit = limit;
    return count;
}

#endif
