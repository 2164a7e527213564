/* Seams: where the grants that make up a region begin, so that each can go back as it came.
 *
 * They are a bitmap just after the region's end, with a bit for each page above the kept bytes. It
 * moves when the end does, so it is never in a block's way and never limits the region's length. A
 * page's place within its byte depends on its address alone, so parts are copied bytewise. */
#ifndef KHEAP_SEAMS_H
#define KHEAP_SEAMS_H

#include "regions.h"

/* The bitmap's length changes in steps that are long enough for a free block. */
#define SEAMS_STEP (2 * GRAIN)

INLINE size_t seams_bytes(size_t granted)
{
    return granted ? round_up(granted / PAGE / 8 + 2, SEAMS_STEP) : 0;
}

/* Offsets are from the base: the kept bytes, plus a multiple of a page. */
INLINE size_t seams_bit(const struct region_record *record, size_t offset)
{
    return (offset - record->kept) / PAGE + ((uintptr_t)record->base + record->kept) / PAGE % 8;
}

INLINE uint8_t *seams_of(const struct region_record *record)
{
    return (uint8_t *)record->region.end;
}

/* Marks a grant from `offset` to the top. */
COLD static void seams_add(const struct region_record *record, size_t offset)
{
    size_t bit = seams_bit(record, offset), byte = bit / 8, own = (size_t)1 << bit % 8;
    uint8_t *seams = seams_of(record);
    size_t below = offset > record->kept ? seams[byte] & (own - 1) : 0;
    __builtin_memset(seams + byte, 0, seams_bit(record, record->size) / 8 - byte + 1);
    seams[byte] = (uint8_t)(below | own);
}

INLINE bool seams_has(const struct region_record *record, const uint8_t *seams, size_t offset)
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

#endif
