/* The page allocator. Free runs are in a tree by address, each through a record in its first page.
 * No two runs touch. The tree is a treap whose priorities are hashes of the addresses, and each
 * record sums up those below it, so that a search goes straight to the lowest run that fits. */
#include "../base.h"
#include "../include/kheap_pages.h"

struct kheap_page_run {
    struct kheap_page_run *parent, *child[2]; /* lower, higher */
    size_t size;
    size_t longest; /* of the runs in this tree */
    size_t natural; /* the longest power of two that one of them holds, aligned to itself */
};

typedef struct kheap_page_run page_run_t;

/* Memory may end at the top of the address space, so this is the last byte, not the end. */
static uintptr_t page_run_last(const page_run_t *run)
{
    return (uintptr_t)run + run->size - 1;
}

static bool page_run_holds(const page_run_t *run, size_t size, size_t align)
{
    return padding(run, align) <= run->size && size <= run->size - padding(run, align);
}

COLD static void page_run_summarise(page_run_t *run)
{
    size_t power = (size_t)1 << highest_bit(run->size);
    run->longest = run->size;
    run->natural = page_run_holds(run, power, power) ? power : power / 2;
    for (int side = 0; side < 2; side++) {
        const page_run_t *child = run->child[side];
        run->longest = max_size(run->longest, child ? child->longest : 0);
        run->natural = max_size(run->natural, child ? child->natural : 0);
    }
}

static page_run_t **page_run_link(kheap_pages_t *pages, page_run_t *parent, const page_run_t *run)
{
    return parent ? &parent->child[(uintptr_t)parent < (uintptr_t)run] : &pages->runs;
}

/* Rotates a run above its parent. */
COLD static void page_run_rotate_up(kheap_pages_t *pages, page_run_t *run)
{
    page_run_t *parent = run->parent, **inner = page_run_link(pages, run, parent);
    *page_run_link(pages, parent, run) = *inner;
    if (*inner)
        (*inner)->parent = parent;
    *inner = parent;
    run->parent = parent->parent;
    *page_run_link(pages, run->parent, run) = run;
    parent->parent = run;
    page_run_summarise(parent);
}

/* Makes the run at `at` this long. It need not have been there, and for 0 it no longer is. */
COLD static void page_runs_set(kheap_pages_t *pages, uintptr_t at, size_t size)
{
    page_run_t *run = (page_run_t *)at, *parent = NULL, **link;
    while (*(link = page_run_link(pages, parent, run)) && *link != run)
        parent = *link;
    if (!*link) {
        *link = run;
        *run = (page_run_t){.parent = parent};
    }
    run->size = size;

    while (size && run->parent && treap_priority(run) > treap_priority(run->parent))
        page_run_rotate_up(pages, run);
    while (!size && (run->child[0] || run->child[1])) {
        page_run_t *low = run->child[0], *high = run->child[1];
        run->size = PAGE; /* any length will do, on its way down */
        page_run_rotate_up(
            pages, !low || (high && treap_priority(high) > treap_priority(low)) ? high : low);
    }
    if (!size)
        *page_run_link(pages, run->parent, run) = NULL;
    for (run = size ? run : run->parent; run; run = run->parent)
        page_run_summarise(run);
}

/* The run that holds `address`, or else the next above it, or NULL. */
COLD static page_run_t *page_runs_from(const kheap_pages_t *pages, uintptr_t address)
{
    page_run_t *found = NULL;
    for (page_run_t *run = pages->runs; run;) {
        if (page_run_last(run) >= address) {
            found = run;
            run = run->child[0];
        } else {
            run = run->child[1];
        }
    }
    return found;
}

/* What holds `size` bytes at `align` also holds the lesser of the two, rounded down, naturally. The
 * runs are visited in order, and a tree that cannot have a fit is left at once. */
COLD static page_run_t *page_runs_lowest_fit(page_run_t *tree, size_t size, size_t align)
{
    size_t natural = min_size(align, (size_t)1 << highest_bit(size));
    for (const page_run_t *from = NULL; tree;) {
        page_run_t *next = tree->parent;
        if (tree->longest >= size && tree->natural >= natural) {
            if (from == tree->parent && tree->child[0])
                next = tree->child[0];
            else if (page_run_holds(tree, size, align))
                return tree;
            else if (tree->child[1] && from != tree->child[1])
                next = tree->child[1];
        }
        from = tree;
        tree = next;
    }
    return NULL;
}

COLD kheap_status_t kheap_pages_add(kheap_pages_t *pages, void *memory, size_t size)
{
    if (!is_valid_range(memory, size))
        return KHEAP_INVALID;
    size_t lead = padding(memory, PAGE);
    if (size < lead + PAGE)
        return KHEAP_TOO_SMALL;
    uintptr_t start = (uintptr_t)memory + lead;
    size = round_down(size - lead, PAGE);
    if (kheap_pages_any_free(pages, (void *)start, size))
        return KHEAP_OVERLAP;

    pages->free += size;
    page_run_t *below = page_runs_from(pages, start - 1), *above = page_runs_from(pages, start);
    if (above && (uintptr_t)above == start + size) {
        size += above->size;
        page_runs_set(pages, (uintptr_t)above, 0);
    }
    if (below && below != above)
        page_runs_set(pages, (uintptr_t)below, below->size + size);
    else
        page_runs_set(pages, start, size);
    return KHEAP_OK;
}

COLD void *kheap_pages_alloc(kheap_pages_t *pages, size_t size, size_t align)
{
    size = round_up(size, PAGE); /* 0 if it wraps */
    page_run_t *run =
        size && is_power_of_two(align) ? page_runs_lowest_fit(pages->runs, size, align) : NULL;
    if (!run)
        return NULL;
    size_t lead = padding(run, align), rest = run->size - lead - size;
    page_runs_set(pages, (uintptr_t)run, lead);
    if (rest)
        page_runs_set(pages, (uintptr_t)run + lead + size, rest);
    pages->free -= size;
    return (char *)run + lead;
}

COLD size_t kheap_pages_largest(const kheap_pages_t *pages)
{
    return pages->runs ? pages->runs->longest : 0;
}

COLD bool kheap_pages_any_free(const kheap_pages_t *pages, const void *memory, size_t size)
{
    uintptr_t start = (uintptr_t)memory;
    const page_run_t *run = page_runs_from(pages, start);
    return run && max_size((uintptr_t)run, start) - start < size;
}
