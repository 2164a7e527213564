/* Size classes: the sizes that a block without a tag can have.
 *
 * Up to 1 KiB, class n is n * 16 bytes. The classes above that are only for aligned blocks. Their
 * sizes have four significant bits, so there are eight classes to each doubling:
 *
 *   bytes   16   32  ...  1,008   1,024   1,152  ...  1,920   2,048   2,304  ...
 *   class    1    2  ...     63      64      65  ...     71      72      73  ...
 *
 * A class whose size is a whole number of KiB is made of runs, and the others of slots in spans.
 * A request of 1 KiB or more that asks for no alignment has no class, and gets a tagged block. */
#ifndef KHEAP_CLASSES_H
#define KHEAP_CLASSES_H

#define BACKEND_FAST 1

#include "../fast.h"
#include "../store/tags.h"
#include "page_map.h"

#define SMALL_CLASSES (SMALL_LIMIT / GRAIN)
#define LARGE_STEP (SMALL_LIMIT / 8) /* between the classes from 1 to 2 KiB */

/* Slots are under 8 KiB. Runs go up to the last class that a byte of the page map can name. */
#define SLOT_CLASSES (SMALL_CLASSES + (size_t)3 * 8)
#define RUN_CLASS_MAX (SMALL_CLASSES + (size_t)(PAGE_RUN - INT8_MIN))

_Static_assert(SMALL_LIMIT == MAP_PAGE, "the first large class is a run of one page");
_Static_assert(sizeof(struct idle_block) == GRAIN, "the least block has room for a mark");

/* Returns whether a block with this usable size has a tag. A tag takes 8 bytes of a multiple of 16,
 * while slots and runs have all of one. */
INLINE bool size_has_tag(size_t usable)
{
    return usable % GRAIN;
}

/* Rounds a request up to a multiple of `step`. A request for 0 bytes counts as one for 1, which the
 * sum does without a branch. */
INLINE size_t slot_size_for(size_t size, size_t step)
{
    return round_up(size + !size, step);
}

/* Returns the class of exactly this size, or 0 if there is none. `size` is a multiple of 16. For
 * example, 1,536 is 12 * 128 and has not doubled past 1 KiB, so its class is 56 + 8 * 0 + 12. */
INLINE size_t class_of_size(size_t size)
{
    if (likely(size < SMALL_LIMIT))
        return size / GRAIN;
    size_t shift = highest_bit(size / SMALL_LIMIT), leading = size / LARGE_STEP >> shift;
    return (leading << shift) * LARGE_STEP == size ? SMALL_CLASSES - 8 + 8 * shift + leading : 0;
}

INLINE bool is_run_size(size_t size)
{
    return size % MAP_PAGE == 0;
}

/* Returns the bytes of a run, from the entry of its first page in the page map. */
INLINE_OR_SHARED size_t run_size(ptrdiff_t entry)
{
    size_t steps = (size_t)(PAGE_RUN - entry);
    return (steps % 8 + 8) * LARGE_STEP << steps / 8;
}

/* Chooses between a class and a tagged block for a request that is aligned to more than 16. The
 * class would be the size rounded up to the alignment, as a slot is aligned to any power of two
 * that divides its size. Returns that size, or 0 if a tagged block wastes less.
 *
 * A tagged block is not rounded up, and the space before it can be used. Its tag costs a whole step
 * of the alignment only if the block would have filled its last step. So a small block takes a
 * class unless the rounding is large. A large block takes one only if it fills its last step, and
 * that step is at least a 32nd of it. */
INLINE size_t backend_untagged_size(size_t size, size_t align)
{
    if (likely(!(size & (align - 1))))
        return size < SMALL_LIMIT || size / 32 <= align ? size : 0;
    size_t rounded = round_up(size, align), slack = rounded - size;
    if (rounded < SMALL_LIMIT)
        return slack < 4 * GRAIN + size / 4 ? rounded : 0;
    return slack < TAG_SIZE && rounded / 32 <= align ? rounded : 0;
}

/* The result is 16 too low for sizes up to 8, as the smallest tagged block holds 24 bytes. */
INLINE size_t backend_tagged_size(size_t size)
{
    return round_up(size + TAG_SIZE, GRAIN) - TAG_SIZE;
}

#endif
