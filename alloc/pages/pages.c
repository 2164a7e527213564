/* KHEAP_PAGES: a page allocator, which can feed a heap's `grow` hook. It hands out the lowest run
 * of free pages that fits, and needs no memory of its own: each free run has its record in its
 * first page. Adjacent runs are always merged.
 *
 * The runs form a search tree by address. The tree is a treap whose priorities are hashes of the
 * addresses, which keeps it balanced. Each record also summarises its subtree, so that a search can
 * skip subtrees in which nothing fits. */
#include "../base.h"
#include "../include/kheap_pages.h"

struct kheap_page_run {
    struct kheap_page_run *parent, *child[2]; /* lower, higher */
    size_t size;
    size_t longest; /* the size of the largest run in this subtree */
    size_t natural; /* the largest power of two that a run in this subtree holds, self-aligned */
};

typedef struct kheap_page_run page_run_t;

/* Returns a run's last byte. Its end could wrap around to 0, at the top of the address space. */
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

/* Returns the link of `parent` on the side where `run` belongs, or the root if `parent` is NULL. */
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

/* Sets the size of the run at `at`, and inserts the run if it is new. A size of 0 removes it. */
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
        run->size = PAGE; /* any size will do while the run sinks to a leaf */
        page_run_rotate_up(
            pages, !low || (high && treap_priority(high) > treap_priority(low)) ? high : low);
    }
    if (!size)
        *page_run_link(pages, run->parent, run) = NULL;
    for (run = size ? run : run->parent; run; run = run->parent)
        page_run_summarise(run);
}

/* Returns the run that contains `address`, or else the next run above it, or NULL. */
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

/* Returns the lowest run that has `size` bytes at `align`, or NULL. The runs are visited in
 * order, and a subtree is skipped if its summary rules out a fit. `natural` can do that because
 * any run that fits also holds a self-aligned power of two: the lesser of `align` and `size`
 * rounded down. */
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
    size = round_up(size, PAGE); /* gives 0 if the size wraps around */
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
