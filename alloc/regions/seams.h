/* Seams: where the grants that make up a region begin, so that each can go back as it came.
 *
 * They are a bitmap just after the region's end, with a bit for each page above the kept bytes. It
 * moves when the end does, so it is never in a block's way. A page's place within its byte depends
 * on its address alone, so parts are copied bytewise. The bits above the last page are 0. */
#ifndef KHEAP_SEAMS_H
#define KHEAP_SEAMS_H

#include "../poison.h"
#include "regions.h"

/* The bitmap's length changes in steps that are long enough for a free block. */
#define SEAMS_STEP (2 * GRAIN)

/* No grant lengthens a region beyond so many granted bytes, which bounds the moving. A longer
 * region is a single grant. */
#define SEAMS_REACH ((size_t)256 << 20)

HELPER size_t seams_bytes(size_t granted)
{
    return granted ? round_up(min_size(granted, SEAMS_REACH) / PAGE / 8 + 2, SEAMS_STEP) : 0;
}

/* Offsets are from the base: the kept bytes, plus a multiple of a page. */
HELPER size_t seams_bit(const struct region_record *record, size_t offset)
{
    return min_size(offset - record->kept, SEAMS_REACH) / PAGE +
           ((uintptr_t)record->base + record->kept) / PAGE % 8;
}

HELPER uint8_t *seams_of(const struct region_record *record)
{
    return (uint8_t *)record->region.end;
}

/* The record has gained a grant at `offset`. Its bitmap was at `old`, which is lower. */
COLD static void seams_add(const struct region_record *record, const uint8_t *old, size_t offset)
{
    size_t had = seams_bytes(offset - record->kept);
    fill_words(seams_of(record) + had, seams_bytes(record->size - record->kept) - had, 0);
    volatile heap_word_t *to = (void *)(seams_of(record) + had); /* a memmove may be slow */
    for (const heap_word_t *from = (const void *)(old + had); (const uint8_t *)from != old;)
        *--to = *--from;
    size_t bit = seams_bit(record, offset);
    seams_of(record)[bit / 8] |= (uint8_t)(1u << bit % 8);
}

/* The record is what remains of a longer one, in whose bitmap its own starts at `old`. */
COLD static void seams_inherit(const struct region_record *record, const uint8_t *old)
{
    size_t bytes = seams_bytes(record->size - record->kept),
           top = seams_bit(record, record->size - 1) + 1;
    uint8_t *seams = seams_of(record);
    if (!bytes)
        return;
    unchecked_move(seams, old, top / 8 + 1);
    seams[top / 8] &= (uint8_t)((1u << top % 8) - 1);
    unchecked_fill(seams + top / 8 + 1, 0, bytes - top / 8 - 1);
}

HELPER bool seams_has(const struct region_record *record, const uint8_t *seams, size_t offset)
{
    size_t bit = seams_bit(record, offset);
    return seams[bit / 8] >> bit % 8 & 1;
}

/* The start of the grant that holds the byte at `offset`, which is not among the kept ones. */
COLD static size_t seams_at_or_below(const struct region_record *record, const uint8_t *seams,
                                     size_t offset)
{
    offset -= (offset - record->kept) % PAGE;
    while (offset > record->kept && !seams_has(record, seams, offset))
        offset -= PAGE;
    return offset;
}

/* The end of that grant. */
COLD static size_t seams_above(const struct region_record *record, const uint8_t *seams,
                               size_t offset)
{
    offset += PAGE - (offset - record->kept) % PAGE;
    while (offset < record->size && !seams_has(record, seams, offset))
        offset += PAGE;
    return min_size(offset, record->size);
}

#endif
