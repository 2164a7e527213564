/* Every input of hybrid's arithmetic, which includes the store's, against plain definitions. */
#include "kheap.c"

#include <string.h>

#include "require.h"

static size_t input[3];

static void describe_case(void)
{
    printf("Inputs: %zu, %zu, %zu\n", input[0], input[1], input[2]);
}

#define FOR_INPUT(nth, name, first, condition, step)                                               \
    for (size_t name = (first); input[nth] = (name), (condition); (step))

#define FOR_ALIGNMENTS(nth, align, least)                                                          \
    FOR_INPUT (nth, align, least, (align) < REQUEST_MAX, (align) *= 2)

/* Only the lowest bit counts in one scan, and the top six in the other. */
static void bit_scans(void)
{
    FOR_INPUT (0, shift, 0, shift < WORD_BITS, shift++)
        FOR_INPUT (1, bits, 1, bits < 4096 && bits << shift >> shift == bits, bits += 2) {
            size_t below = ((size_t)1 << shift) - 1,
                   top = WORD_BITS - 1 - (size_t)__builtin_clzl(bits << shift);
            require(lowest_bit(bits << shift) == shift);
            require(highest_bit(bits << shift) == top && highest_bit(bits << shift | below) == top);
        }
}

/* Lengths 0 to 7 have a bin each, and then each doubling has four. So any block of a higher bin is
 * longer. */
static void bins(void)
{
    size_t units = 0;
    FOR_INPUT (0, bin, 0, units <= REGION_MAX / GRAIN, bin++) {
        size_t end = units + (bin < 8 ? 1 : (size_t)1 << (bin / 4 - 1));
        while (units < end && bin_for(units) == bin)
            units++;
        input[1] = units;
        require(units == end && bin < BIN_COUNT);
    }
}

/* The sums are those of each residue, at both ends of the range. */
static void lengths(void)
{
    FOR_INPUT (0, size, 1, size < REQUEST_MAX,
               size = size == 1 << 20 ? REQUEST_MAX - size : size + 1) {
        size_t room = units_for(size) * GRAIN - TAG_SIZE;
        require(room >= size && (room < size + GRAIN || units_for(size) == MIN_UNITS));
        require(size <= TAG_SIZE || backend_tagged_size(size) == room);
        require(store_need(size, REQUEST_MAX / 2) > size + REQUEST_MAX / 2);
        require(units_for(size) + worst_lead(REQUEST_MAX / 2) <= INT32_MAX);
    }
}

/* Each class has one size, they rise together, and a run's entry leads back to its size. */
static void classes(void)
{
    size_t latest = 0;
    FOR_INPUT (0, size, GRAIN, size < REQUEST_MAX, size += size < (1 << 28) ? GRAIN : MAP_PAGE) {
        size_t size_class = class_of_size(size);
        require(!size_class == (size >= SMALL_LIMIT && size >> __builtin_ctzl(size) >= 16));
        if (!size_class)
            continue;
        require(size_class == ++latest);
        if (size >= MAP_PAGE && size_class <= RUN_CLASS_MAX) {
            ptrdiff_t entry = PAGE_RUN - (ptrdiff_t)(size_class - SMALL_CLASSES);
            require(entry >= INT8_MIN && run_size(entry) == size);
        }
    }
}

/* A block without a tag holds the request, and is aligned as its size is. A cache has a list for
 * it. */
static void untagged_sizes(void)
{
    static _Alignas(struct cpu_cache) char room[CACHE_SIZE];
    struct cpu_cache *cache = (void *)room;
    FOR_ALIGNMENTS (1, align, 2 * GRAIN)
        FOR_INPUT (0, size, 1, size <= 1 << 20, size++) {
            size_t untagged = backend_untagged_size(size, align);
            require(!untagged || (untagged >= size && untagged % align == 0));
        }
    FOR_INPUT (0, usable, GRAIN / 2, usable <= CACHED_SIZE_MAX,
               usable += usable < SMALL_LIMIT - 8 ? GRAIN : 8) {
        size_t list = (size_t)(cache_exact_list(cache, usable) - cache->list);
        require(list - SLOT_LISTS < EXACT_LISTS &&
                (char *)&cache->list[list] == (char *)cache_exact_list(cache, usable));
    }
    /* A search for a block starts at a whole list, even if no list ever holds its size. */
    FOR_INPUT (0, usable, GRAIN, usable <= CACHED_SIZE_MAX, usable += 8) {
        size_t offset = (size_t)((char *)cache_list_for(cache, usable) - (char *)cache->list);
        require(offset % sizeof *cache->list == 0 && offset / sizeof *cache->list < CACHE_LISTS);
    }
}

/* Its slots lie between its head and its end, aligned, and each has its own index and pages. */
static void one_span(size_t size, size_t pages)
{
    static _Alignas(MAP_PAGE) char memory[(SPAN_PAGES_MAX + 1) * MAP_PAGE];
    struct span *span = (void *)memory;
    struct ring ring = {0};
    require(pages <= SPAN_PAGES_MAX && slots_in(pages, size) - 1 < SPAN_SLOTS_MAX);
    ring_start(&ring, span, pages, class_of_size(size), size);
    for (size_t index = 0; span->unused; index++) {
        char *slot = span_bump(span, size, 1);
        require(slot == span_slot(span, index) && span_used_slots(span) == index + 1);
        require(slot >= memory + sizeof *span && slot + size <= memory + pages * MAP_PAGE);
        require(!padding(slot, size & -size));
        uint32_t touched = 0;
        for (char *at = slot; at < slot + size; at += GRAIN)
            touched |= (uint32_t)1 << (size_t)(at - memory) / MAP_PAGE;
        require(span_pages_of(span, slot) == touched);
    }
}

/* Every length that take_from_new_span can come to. From 128 pages on, a class's size is all one.
 */
static void spans(void)
{
    FOR_INPUT (0, size, GRAIN, size < 2 * PAGE, size += GRAIN) {
        if (!class_of_size(size) || is_run_size(size))
            continue;
        require(class_of_size(size) < SLOT_CLASSES);
        size_t least = pages_holding(size > SMALL_LIMIT ? 1 : SPAN_SLOTS_MIN, size),
               most = least + 1;
        for (uint32_t held = 0; held <= 128; held++)
            for (size_t how = 0; how < 4; how++)
                most = max_size(most, span_pages_for(&(struct ring){.pages = held}, size,
                                                     GRAIN << how / 2, how % 2));
        FOR_INPUT (1, pages, least, pages <= most, pages++)
            one_span(size, pages);
    }
}

/* A lead aligns the block, is nothing or a block itself, and is never worse than the worst. */
static void leads(void)
{
    FOR_ALIGNMENTS (1, align, 2 * GRAIN)
        FOR_INPUT (0, short_by, 0, short_by < align,
                   short_by = short_by == 1 << 20 && align > 4 << 20 ? align - short_by
                                                                     : short_by + GRAIN) {
            size_t lead = lead_for((struct block *)(REQUEST_MAX - short_by - TAG_SIZE), align);
            require((lead * GRAIN - short_by) % align == 0 && lead <= worst_lead(align));
            require(!lead || lead >= MIN_UNITS);
        }
}

static void *never_grow(void *context, size_t needed, size_t *granted)
{
    (void)context, (void)granted;
    require(needed % PAGE == 0 && needed > input[0] - MAP_PAGE && input[0] < REQUEST_MAX);
    return NULL;
}

/* No call takes one for a small size, whether or not a trailer is added to it. */
static void huge_sizes(void)
{
    static char memory[256 << 10];
    kheap_t *heap = kheap_create(memory, sizeof memory, &(kheap_config_t){.grow = never_grow});
    void *blocks[] = {NULL, kheap_alloc(heap, 3000)};
    for (int warm = 0; warm < 100; warm++)
        blocks[0] = kheap_alloc(heap, 8); /* what a sum that wraps would come to */
    const size_t edges[] = {REQUEST_MAX, SIZE_MAX / 2, SIZE_MAX - 2 * PAGE};
    for (size_t edge = 0; edge < 3; edge++)
        FOR_INPUT (0, size, edges[edge] - 2 * PAGE, size - (edges[edge] - 2 * PAGE) <= 4 * PAGE,
                   size++) {
            size_t align = input[1] = (size_t)1 << size % 17;
            void *block = blocks[size / 17 % 2];
            require(!kheap_alloc(heap, size) && !kheap_calloc(heap, 1, size));
            require(!kheap_alloc_aligned(heap, size, align) &&
                    !kheap_alloc_with(heap, size, align, KHEAP_NO_WAIT));
            require(!kheap_realloc(heap, block, size) &&
                    !kheap_realloc_aligned(heap, block, size, align));
            require(!kheap_resize(heap, block, size));
        }
    kheap_stats_t stats;
    kheap_stats(heap, &stats);
    require(kheap_check(heap) && stats.blocks == 101);
}

/* Without arguments it checks all. */
int main(int count, char **names)
{
    const struct {
        const char *name;
        void (*run)(void);
    } checks[] = {
        {"bit_scans", bit_scans}, {"lengths", lengths}, {"untagged_sizes", untagged_sizes},
        {"spans", spans},         {"leads", leads},     {"huge_sizes", huge_sizes},
        {"classes", classes},     {"bins", bins},
    };
    for (size_t nth = 0; nth < sizeof checks / sizeof *checks; nth++) {
        bool is_chosen = count == 1;
        for (int name = 1; name < count; name++)
            is_chosen |= !strcmp(names[name], checks[nth].name);
        if (is_chosen) {
            checks[nth].run();
            printf("%s: holds on %zu bits\n", checks[nth].name, WORD_BITS);
        }
    }
    return 0;
}
