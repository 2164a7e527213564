/* Grant boundaries: the places at which a region may be cut, so that some of its memory can go
 * back.
 *
 * A *grant* is what one call of the `grow` hook gave, and the `release` hook takes only whole
 * grants. Grants that adjoin become one region, so the heap has to remember where each of them
 * began. Such a boundary is named by its offset from the record's base.
 *
 * The boundaries are kept in a bitmap just after the region's end, with a bit for each page above
 * the record's kept bytes. The bitmap moves when the end does, so it is never in a block's way. A
 * page's position within its word depends on its address alone, so when a region is split, its
 * bitmap can be copied by whole words. The bits above the last page are 0.
 *
 * With `release_pages` every page starts at a boundary, and there is no bitmap. */
#ifndef KHEAP_BOUNDARIES_H
#define KHEAP_BOUNDARIES_H

#include "../poison.h"
#include "regions.h"

/* The bitmap's size changes in steps of this many bytes, so that what it gives up can be a free
 * block. */
#define BOUNDARIES_STEP (2 * GRAIN)

/* A region is not extended beyond this many granted bytes, which bounds the time to move its
 * bitmap. A region that is larger consists of a single grant. */
#define BOUNDARIES_REACH ((size_t)256 << 20)

/* The size of the bitmap for `granted` bytes. Its first and last words may be only partly used. */
HELPER size_t boundaries_bytes(size_t granted)
{
    size_t words = min_size(granted, BOUNDARIES_REACH) / PAGE / WORD_BITS + 2;
    return granted ? round_up(words * sizeof(size_t), BOUNDARIES_STEP) : 0;
}

/* The number of the bit for the page that holds `offset`. Pages are counted from the end of the
 * kept bytes. */
HELPER size_t boundaries_bit(const struct region_record *record, size_t offset)
{
    return min_size(offset - record->kept, BOUNDARIES_REACH) / PAGE +
           ((uintptr_t)record->base + record->kept) / PAGE % WORD_BITS;
}

HELPER heap_word_t *boundaries_of(const struct region_record *record)
{
    return (heap_word_t *)(void *)record->region.end;
}

/* Copies words to a higher address, as memmove would, in a time that does not depend on the user's
 * libc. */
OUTLINE void boundaries_move_up(volatile heap_word_t *to, const heap_word_t *from, size_t words)
{
    to += words;
    for (const heap_word_t *word = from + words; word != from;)
        *--to = *--word;
}

/* Records a new grant at `offset`, by which the record has just been extended. The bitmap moves up
 * from `old` to the region's new end. */
COLD static void boundaries_add(const struct region_record *record, const heap_word_t *old,
                                size_t offset)
{
    heap_word_t *bitmap = boundaries_of(record);
    size_t had = boundaries_bytes(offset - record->kept), bit = boundaries_bit(record, offset);
    fill_words((char *)bitmap + had, boundaries_bytes(record->size - record->kept) - had, 0);
    boundaries_move_up(bitmap, old, had / sizeof *old);
    bitmap[bit / WORD_BITS] |= (size_t)1 << bit % WORD_BITS;
}

/* Gives its bitmap to a record that is one part of a region that has been cut. `old` is the word of
 * the former bitmap at which this part's bits start. */
COLD static void boundaries_inherit(const struct region_record *record, const heap_word_t *old)
{
    volatile heap_word_t *bitmap = boundaries_of(record);
    size_t room = boundaries_bytes(record->size - record->kept) / sizeof *old;
    if (!room)
        return;
    size_t top = boundaries_bit(record, record->size - 1), words = top / WORD_BITS + 1;
    if (is_below(old, boundaries_of(record)))
        boundaries_move_up(bitmap, old, words);
    else
        for (size_t word = 0; word < words; word++)
            bitmap[word] = old[word];
    bitmap[words - 1] &= SIZE_MAX >> (WORD_BITS - 1 - top % WORD_BITS);
    fill_words(boundaries_of(record) + words, (room - words) * sizeof *old, 0);
}

enum which_boundary { FIRST_BOUNDARY, LAST_BOUNDARY };

/* The first or the last boundary from `low` up to, but not at, `high`; or `high` if there is none.
 * It reads the bitmap from the chosen end as far as that boundary, and takes time in proportion. */
COLD static size_t boundaries_find(const struct regions *regions,
                                   const struct region_record *record, size_t low, size_t high,
                                   enum which_boundary end)
{
    low = record->kept + round_up(max_size(low, record->kept) - record->kept, PAGE);
    if (low >= high)
        return high;
    if (regions_go_by_pages(regions)) {
        /* A part of a page at the record's end has no boundary: it goes with the page before it. */
        size_t highest = min_size(high - 1, record->size - PAGE);
        if (low > highest)
            return high;
        return end == FIRST_BOUNDARY ? low : low + round_down(highest - low, PAGE);
    }

    size_t first = boundaries_bit(record, low), last = boundaries_bit(record, high - 1);
    const heap_word_t *bitmap = boundaries_of(record);
    const heap_word_t *lowest = bitmap + first / WORD_BITS, *highest = bitmap + last / WORD_BITS;
    const heap_word_t *word = end == FIRST_BOUNDARY ? lowest : highest;
    const heap_word_t *final = end == FIRST_BOUNDARY ? highest : lowest;
    /* Of the lowest and the highest word, only these bits lie in the range. */
    size_t in_lowest = SIZE_MAX << first % WORD_BITS;
    size_t in_highest = SIZE_MAX >> (WORD_BITS - 1 - last % WORD_BITS);
    size_t bits = *word & (end == FIRST_BOUNDARY ? in_lowest : in_highest);
    for (ptrdiff_t step = end == FIRST_BOUNDARY ? 1 : -1; !bits && word != final; bits = *word)
        word += step;
    bits &= (word == lowest ? in_lowest : SIZE_MAX) & (word == highest ? in_highest : SIZE_MAX);
    if (!bits)
        return high;
    size_t bit = end == FIRST_BOUNDARY ? lowest_bit(bits) : highest_bit(bits);
    return low + ((size_t)(word - bitmap) * WORD_BITS + bit - first) * PAGE;
}

/* The bytes that must be free on each side of a boundary to cut a region there, besides room for
 * the bitmap. */
#define BOUNDARIES_CLEARANCE ((size_t)256)

/* The memory that must be free before the grants under a block can go back. It is empty if the
 * block lies in memory that never goes back. */
COLD HELPER struct heap_stretch boundaries_around(const struct regions *regions, const char *block,
                                                  size_t size)
{
    const struct region_record *record = regions_from(regions, block);
    size_t first = (size_t)(block - record->base), last = first + size;
    if (last < record->kept)
        return (struct heap_stretch){0};
    if (first > record->kept)
        first = boundaries_find(regions, record, 0, first, LAST_BOUNDARY);
    first -= min_size(BOUNDARIES_CLEARANCE + boundaries_bytes(record->size - record->kept), first);
    last = boundaries_find(regions, record, last, record->size, FIRST_BOUNDARY);
    return (struct heap_stretch){record->base + first,
                                 min_size(last + BOUNDARIES_CLEARANCE, record->size) - first};
}

#endif
