/* The page allocator. Free runs are in a tree by address, each through a record in its first page.
 * No two runs touch. The tree is a treap whose priorities are hashes of the addresses, and each
 * record sums up those below it, so that a search goes straight to the lowest run that fits. */
#include "../base.h"
#include "../include/kheap_pages.h"

struct kheap_page_run {
    struct kheap_page_run *lower, *higher;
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

COLD static page_run_t *page_run_sum_up(page_run_t *run)
{
    size_t power = (size_t)1 << highest_bit(run->size);
    run->longest = run->size;
    run->natural = page_run_holds(run, power, power) ? power : power / 2;
    for (int side = 0; side < 2; side++) {
        const page_run_t *child = side ? run->higher : run->lower;
        run->longest = max_size(run->longest, child ? child->longest : 0);
        run->natural = max_size(run->natural, child ? child->natural : 0);
    }
    return run;
}

/* Joins two trees, all of `low` being below all of `high`. */
COLD static page_run_t *page_runs_join(page_run_t *low, page_run_t *high)
{
    if (!low || !high)
        return low ? low : high;
    if (treap_priority(low) > treap_priority(high)) {
        low->higher = page_runs_join(low->higher, high);
        return page_run_sum_up(low);
    }
    high->lower = page_runs_join(low, high->lower);
    return page_run_sum_up(high);
}

/* Parts a tree into the runs below `at` and those above. A run at `at` is left out. */
COLD static void page_runs_part(page_run_t *tree, uintptr_t at, page_run_t **low, page_run_t **high)
{
    if (!tree || (uintptr_t)tree == at) {
        *low = tree ? tree->lower : NULL;
        *high = tree ? tree->higher : NULL;
    } else if ((uintptr_t)tree < at) {
        page_runs_part(tree->higher, at, &tree->higher, high);
        *low = page_run_sum_up(tree);
    } else {
        page_runs_part(tree->lower, at, low, &tree->lower);
        *high = page_run_sum_up(tree);
    }
}

/* Makes the run at `at` this long. It need not have been there, and for 0 it no longer is. */
COLD static void page_runs_set(kheap_pages_t *pages, uintptr_t at, size_t size)
{
    page_run_t *low, *high, *run = (page_run_t *)at;
    page_runs_part(pages->runs, at, &low, &high);
    if (size) {
        *run = (page_run_t){.size = size};
        high = page_runs_join(page_run_sum_up(run), high);
    }
    pages->runs = page_runs_join(low, high);
}

/* The run that holds `address`, or else the next above it, or NULL. */
COLD static page_run_t *page_runs_from(const kheap_pages_t *pages, uintptr_t address)
{
    page_run_t *found = NULL;
    for (page_run_t *run = pages->runs; run;) {
        bool reaches = page_run_last(run) >= address;
        found = reaches ? run : found;
        run = reaches ? run->lower : run->higher;
    }
    return found;
}

/* What holds `size` bytes at `align` also holds the lesser of the two, rounded down, naturally. */
COLD static page_run_t *page_runs_lowest_fit(page_run_t *tree, size_t size, size_t align)
{
    size_t natural = min_size(align, (size_t)1 << highest_bit(size));
    for (; tree && tree->longest >= size && tree->natural >= natural; tree = tree->higher) {
        page_run_t *lower = page_runs_lowest_fit(tree->lower, size, align);
        if (lower || page_run_holds(tree, size, align))
            return lower ? lower : tree;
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
