/* Every state of a tiny tlsf or chaos heap, under every length at several alignments.
 * Usage: states_store FREE_BYTES [watch] */
#define HEAP_BYTES 2048
#define GRANTS 0
#define BLOCKS_MAX 12

#include "model.h"

#ifdef IS_ITEM
static const size_t alignments[] = {1, BUFFER_ALIGN, 32, 64}; /* chaos tells the first two apart */

/* In a heap that cannot grow, all that matters is whose turn it is. */
static void forget_counts(void)
{
    struct backend *chaos = &heap->core.backend;
    chaos->items %= 2;
    chaos->round_units = chaos->forecast = 0;
}
#else
static const size_t alignments[] = {16, 32, 64};

static void forget_counts(void)
{
}
#endif

static const size_t realignments[] = {0, 16, 64};

#define COUNT(array) (sizeof(array) / sizeof *(array))

static size_t lengths;

/* Every size of a length does the same, so this is the longest. */
static size_t size_of_length(size_t nth)
{
    return (MIN_UNITS + nth) * GRAIN - TAG_SIZE;
}

/* A move's number is taken apart digit by digit. */
static size_t digit(size_t *number, size_t base)
{
    size_t lowest = *number % base;
    *number /= base;
    return lowest;
}

static bool make_move(unsigned move, bool aloud)
{
    size_t rest = move;
    if (rest < lengths * COUNT(alignments)) {
        size_t size = size_of_length(digit(&rest, lengths));
        return move_alloc(size, alignments[rest], aloud);
    }
    rest -= lengths * COUNT(alignments);
    size_t way = digit(&rest, lengths * COUNT(realignments) + 1), nth = rest / 2;
    bool watch = rest % 2;
    if (!way--)
        return move_free(nth, watch, aloud);
    size_t size = size_of_length(digit(&way, lengths));
    return (!watch || way) && move_realloc(nth, size, realignments[way], watch, aloud);
}

static void check_state(void)
{
    check_model();
}

int main(int count, char **arguments)
{
    size_t free_bytes = count > 1 ? strtoul(arguments[1], NULL, 10) : 0, bytes = 0;
    while (bytes < HEAP_BYTES && (!heap || kheap_largest(heap) + TAG_SIZE < free_bytes))
        heap = kheap_create(world.memory, bytes += GRAIN, NULL);
    open_heap(bytes);
    require(kheap_largest(heap) + TAG_SIZE == free_bytes);
    lengths = free_bytes / GRAIN - MIN_UNITS + 2; /* one is too long */
    may_watch = count > 2;
    settle();
    size_t for_each_block = 2 * (lengths * COUNT(realignments) + 1);
    search_states(
        (unsigned)(lengths * COUNT(alignments) + free_bytes / GRAIN / MIN_UNITS * for_each_block),
        DEPTH_MAX);
    return 0;
}
