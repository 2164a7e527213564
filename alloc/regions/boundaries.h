/* Seams: the places at which a region's memory can be parted, so that some of it goes back.
 *
 * A seam is where a grant begins, and is named by its offset from the record's base. The seams are
 * a bitmap just after the region's end, with a bit for each page above the kept bytes. It moves
 * when the end does, so it is never in a block's way. A page's place within its word depends on its
 * address alone, so parts are copied by words. The bits above the last page are 0.
 *
 * With `release_pages` every page is a seam, and there is no bitmap. */
#ifndef KHEAP_BOUNDARIES_H
#define KHEAP_BOUNDARIES_H

#include "../poison.h"
#include "regions.h"

/* The bitmap's length changes in steps that are long enough for a free block. */
#define BOUNDARIES_STEP (2 * GRAIN)

/* No grant lengthens a region beyond so many granted bytes, which bounds the moving. A longer
 * region is a single grant. */
#define BOUNDARIES_REACH ((size_t)256 << 20)

HELPER size_t boundaries_bytes(size_t granted)
{
    size_t words = min_size(granted, BOUNDARIES_REACH) / PAGE / WORD_BITS + 2;
    return granted ? round_up(words * sizeof(size_t), BOUNDARIES_STEP) : 0;
}

/* The offset is the kept bytes, plus a multiple of a page. */
HELPER size_t boundaries_bit(const struct region_record *record, size_t offset)
{
    return min_size(offset - record->kept, BOUNDARIES_REACH) / PAGE +
           ((uintptr_t)record->base + record->kept) / PAGE % WORD_BITS;
}

HELPER heap_word_t *boundaries_of(const struct region_record *record)
{
    return (heap_word_t *)(void *)record->region.end;
}

/* As memmove, in a time that does not depend on somebody's libc. */
OUTLINE void boundaries_move_up(volatile heap_word_t *to, const heap_word_t *from, size_t words)
{
    to += words;
    for (const heap_word_t *word = from + words; word != from;)
        *--to = *--word;
}

/* The record has gained a grant at `offset`. Its bitmap was at `old`, which is lower. */
COLD static void boundaries_add(const struct region_record *record, const heap_word_t *old,
                                size_t offset)
{
    heap_word_t *bitmap = boundaries_of(record);
    size_t had = boundaries_bytes(offset - record->kept), bit = boundaries_bit(record, offset);
    fill_words((char *)bitmap + had, boundaries_bytes(record->size - record->kept) - had, 0);
    boundaries_move_up(bitmap, old, had / sizeof *old);
    bitmap[bit / WORD_BITS] |= (size_t)1 << bit % WORD_BITS;
}

/* The record is what remains of a longer one, in whose bitmap its own starts at `old`. */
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

/* The first or last seam from `low` up to, but not at, `high`; or `high` if there is none. The time
 * is that of reading the bitmap from that end as far as the seam. */
COLD static size_t boundaries_find(const struct regions *regions,
                                   const struct region_record *record, size_t low, size_t high,
                                   enum which_boundary end)
{
    low = record->kept + round_up(max_size(low, record->kept) - record->kept, PAGE);
    if (low >= high)
        return high;
    if (regions_go_by_pages(regions)) { /* an odd end has no seam: it goes with the last page */
        size_t highest = min_size(high - 1, record->size - PAGE);
        return low > highest           ? high
               : end == FIRST_BOUNDARY ? low
                                       : low + round_down(highest - low, PAGE);
    }

    size_t first = boundaries_bit(record, low), last = boundaries_bit(record, high - 1);
    const heap_word_t *bitmap = boundaries_of(record);
    const heap_word_t *lowest = bitmap + first / WORD_BITS, *highest = bitmap + last / WORD_BITS;
    const heap_word_t *word = end == FIRST_BOUNDARY ? lowest : highest;
    const heap_word_t *final = end == FIRST_BOUNDARY ? highest : lowest;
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

/* What a region's records need on each side of a seam at which it is parted, besides the bitmap. */
#define BOUNDARIES_CLEARANCE ((size_t)256)

/* The memory that has to be free for the grants under a block to go back; empty if they never do.
 */
COLD HELPER struct stretch boundaries_around(const struct regions *regions, const char *block,
                                             size_t size)
{
    const struct region_record *record = regions_from(regions, block);
    size_t first = (size_t)(block - record->base), last = first + size;
    if (last < record->kept)
        return (struct stretch){0};
    if (first > record->kept)
        first = boundaries_find(regions, record, 0, first, LAST_BOUNDARY);
    first -= min_size(BOUNDARIES_CLEARANCE + boundaries_bytes(record->size - record->kept), first);
    last = boundaries_find(regions, record, last, record->size, FIRST_BOUNDARY);
    return (struct stretch){record->base + first,
                            min_size(last + BOUNDARIES_CLEARANCE, record->size) - first};
}

#endif
