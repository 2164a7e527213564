/* Size classes, and the mark that tells an idle block without a tag from a live one.
 *
 * Up to 1 KiB, class n is n * 16 bytes. Above that a class has four significant bits, and is only
 * for aligned blocks: 1,536 is 12 * 128, so its class is 56 + 12, and each doubling adds 8. */
#ifndef KHEAP_CLASSES_H
#define KHEAP_CLASSES_H

#include "page_map.h"
#include "../store/tags.h"

#define SMALL_MAX MAP_PAGE
#define SMALL_CLASS_MAX (SMALL_MAX / GRAIN)
#define LARGE_STEP (SMALL_MAX / 8)

/* No longer block is ever kept idle. */
#define QUICK_SIZE_MAX ((size_t)8 << 10)
#define CLASS_COUNT (SMALL_CLASS_MAX + (size_t)3 * 8 + 1)

INLINE size_t small_class_for(size_t size)
{
    return (size + GRAIN - 1) / GRAIN;
}

/* For SMALL_MAX bytes or more. 0 if no class has just that size. */
INLINE size_t large_class_of(size_t size)
{
    size_t shift = highest_bit(size / SMALL_MAX), leading = size / LARGE_STEP >> shift;
    return (leading << shift) * LARGE_STEP == size ? SMALL_CLASS_MAX - 8 + 8 * shift + leading : 0;
}

INLINE size_t large_class_size(size_t size_class)
{
    return (size_class % 8 + 8) * LARGE_STEP << (size_class - SMALL_CLASS_MAX) / 8;
}

/* A class's blocks are aligned as its size is. This gives the size whose class suits an alignment
 * above 16, or 0 if a tagged block wastes less: the gap before that can be used, and its own tag
 * costs a whole step of alignment only where the block would have filled the last one. */
INLINE size_t aligned_class_size(size_t size, size_t align)
{
    if (likely(!(size & (align - 1))))
        return size < SMALL_MAX || size / 32 <= align ? size : 0;
    size_t rounded = round_up(size, align), slack = rounded - size;
    if (rounded < SMALL_MAX)
        return slack < 4 * GRAIN + size / 4 ? rounded : 0;
    return slack < TAG_SIZE && rounded / 32 <= align ? rounded : 0;
}

/* The class for a size that aligned_class_size gave, or 0. */
INLINE size_t class_of_size(size_t size)
{
    return size < SMALL_MAX ? size / GRAIN : large_class_of(size);
}

/* Longer tagged blocks are kept idle only at their exact length, and lengths share lists. */
#define SHARED_LISTS ((size_t)32)

INLINE size_t shared_list_for(size_t units)
{
    return (units + units / SHARED_LISTS) % SHARED_LISTS;
}

/* Classes of whole map pages are runs, each by itself. The others are slots in spans. */
INLINE bool is_run_size(size_t size)
{
    return size % MAP_PAGE == 0;
}

/* The mark is the block's address under the heap's key, so a copy of an idle block has none. It has
 * 64 bits everywhere: a live block must never hold it by chance. */
struct MAY_ALIAS idle_block {
    struct idle_block *next;
    _Alignas(8) uint64_t mark;
};

_Static_assert(sizeof(struct idle_block) == GRAIN, "the least block has room for a mark");

INLINE uint64_t idle_mark(uint64_t key, const void *block)
{
    return key ^ (uintptr_t)block;
}

INLINE bool has_idle_mark(uint64_t key, const void *block)
{
    return ((const struct idle_block *)block)->mark == idle_mark(key, block);
}

INLINE void idle_push(struct idle_block **list, uint64_t key, void *block)
{
    struct idle_block *idle = block;
    idle->next = *list;
    idle->mark = idle_mark(key, block);
    *list = idle;
}

INLINE void *idle_unmark(void *block)
{
    ((struct idle_block *)block)->mark = 0;
    return block;
}

/* Settles the doubt that a mark raises. */
INLINE bool idle_list_has(const struct idle_block *list, const void *block)
{
    while (list && list != block)
        list = list->next;
    return list;
}

#endif
