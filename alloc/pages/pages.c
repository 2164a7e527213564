/* The page allocator. Free runs are listed by address, each through a record in its first page.
 * No two runs touch. */
#include "../base.h"
#include "../include/kheap_pages.h"

struct kheap_page_run {
    struct kheap_page_run *next;
    size_t size;
};

static uintptr_t run_end(const struct kheap_page_run *run)
{
    return (uintptr_t)run + run->size;
}

static void run_insert(struct kheap_page_run **link, void *memory, size_t size)
{
    struct kheap_page_run *run = memory;
    *run = (struct kheap_page_run){*link, size};
    *link = run;
}

static void run_absorb_next(struct kheap_page_run *run)
{
    if (run_end(run) == (uintptr_t)run->next) {
        run->size += run->next->size;
        run->next = run->next->next;
    }
}

COLD kheap_status_t kheap_pages_add(kheap_pages_t *pages, void *memory, size_t size)
{
    if (!is_valid_range(memory, size))
        return KHEAP_INVALID;
    size_t lead = padding(memory, PAGE);
    if (size < lead + PAGE)
        return KHEAP_TOO_SMALL;
    char *start = (char *)memory + lead;
    size = round_down(size - lead, PAGE);
    if (kheap_pages_any_free(pages, start, size))
        return KHEAP_OVERLAP;

    struct kheap_page_run *before = NULL, **link = &pages->runs;
    for (; *link && (uintptr_t)*link < (uintptr_t)start; link = &before->next)
        before = *link;
    run_insert(link, start, size);
    run_absorb_next(*link);
    if (before)
        run_absorb_next(before);
    pages->free += size;
    return KHEAP_OK;
}

COLD void *kheap_pages_alloc(kheap_pages_t *pages, size_t size, size_t align)
{
    size = round_up(size, PAGE); /* 0 if it wraps */
    if (!size || !is_power_of_two(align))
        return NULL;
    for (struct kheap_page_run **link = &pages->runs; *link; link = &(*link)->next) {
        struct kheap_page_run *run = *link;
        size_t lead = padding(run, align);
        if (lead > run->size || size > run->size - lead)
            continue;
        char *start = (char *)run + lead;
        if (run->size - lead > size)
            run_insert(&run->next, start + size, run->size - lead - size);
        run->size = lead;
        if (!lead)
            *link = run->next;
        pages->free -= size;
        return start;
    }
    return NULL;
}

COLD size_t kheap_pages_largest(const kheap_pages_t *pages)
{
    size_t largest = 0;
    for (const struct kheap_page_run *run = pages->runs; run; run = run->next)
        largest = max_size(largest, run->size);
    return largest;
}

COLD bool kheap_pages_any_free(const kheap_pages_t *pages, const void *memory, size_t size)
{
    uintptr_t start = (uintptr_t)memory;
    const struct kheap_page_run *run = pages->runs;
    while (run && run_end(run) <= start)
        run = run->next;
    return run && max_size((uintptr_t)run, start) - start < size;
}
