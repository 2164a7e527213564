/* Boundary tags: the layout of the store's blocks. store.h explains the idea.
 *
 *   in use   | tag | payload ...................................... |
 *   free     | tag | next | link | ......................... | units |
 *            ^ 8 bytes before a multiple of 16
 *
 * Every block starts with a tag of 8 bytes, which holds its length and its state. Lengths are in
 * *units* of 16 bytes and include the tag, so every payload is aligned to 16. A free block repeats
 * its length in a footer, from which the block after it can find its start.
 *
 *   region   | 8 unused bytes | block | block | ... | block | fence |
 *
 * The *fence* is a tag with no payload. It is never free, so merging stops there. */
#ifndef KHEAP_TAGS_H
#define KHEAP_TAGS_H

#include "../backend.h"

struct block {
    int32_t units; /* the length; signed, which RISC-V loads and stores most cheaply */
    int16_t state;
    union {
        uint8_t follows_free; /* in use: the block before this one is free */
        uint8_t has_note;     /* free: a sweep has written the block's spare bytes at note_of */
    };
    uint8_t bin; /* free: the bin that holds it; live: 0, or whatever the back end puts there */
    /* The tag ends here. Only a block in a bin has these two; `link` is what points to it. */
    struct block *next, **link;
};

/* The states of a block. A live block is the program's, a reserved one is the heap's own, and a
 * lost one was found damaged and is never used again. The numbers for live, reserved and fence are
 * ones that data seldom holds, yet RISC-V loads each in one instruction.
 *
 * A hardened build replaces the live and the reserved state by a seal, so set and test those two
 * through the functions of seals.h. */
enum {
    BLOCK_FREE = 0,
    BLOCK_LIVE = -0x65b,
    BLOCK_RESERVED = -0x4d3,
    BLOCK_FENCE = -0x32f,
    BLOCK_LOST = -1
};

#define TAG_SIZE offsetof(struct block, next)
#define MIN_UNITS ((size_t)2)

_Static_assert(TAG_SIZE == GRAIN / 2, "a tag and a fence make up one unit");
_Static_assert(sizeof(struct block) + sizeof(int32_t) <= MIN_UNITS * GRAIN, "a free block fits");
_Static_assert(REGION_MAX / GRAIN <= INT32_MAX, "a tag can describe a whole region");

/* The length of the smallest block whose payload holds `size` bytes. */
INLINE size_t units_for(size_t size)
{
    return max_size((size + TAG_SIZE + GRAIN - 1) / GRAIN, MIN_UNITS);
}

INLINE size_t units_of(const struct block *block)
{
    return (size_t)block->units;
}

INLINE struct block *block_of(void *payload)
{
    return (struct block *)(void *)((char *)payload - TAG_SIZE);
}

INLINE char *payload_of(struct block *block)
{
    return (char *)block + TAG_SIZE;
}

INLINE size_t payload_size(const struct block *block)
{
    return units_of(block) * GRAIN - TAG_SIZE;
}

INLINE struct block *block_at(struct block *block, size_t units)
{
    return (struct block *)(void *)((char *)block + units * GRAIN);
}

INLINE struct block *block_after(struct block *block)
{
    return block_at(block, units_of(block));
}

/* The footer of the block that lies before `block`, if that one is free. */
INLINE int32_t *footer_before(struct block *block)
{
    return (int32_t *)(void *)block - 1;
}

/* Where a large free block keeps the sweep's note: how many of its bytes could go back to the page
 * allocator. The note takes the first half of a grain, because a block that was once freed at that
 * address has its mark (see ../idle.h) in the second half. */
INLINE heap_word_t *note_of(struct block *block)
{
    return (heap_word_t *)(void *)(payload_of(block) + 2 * GRAIN);
}

/* The block before `block`, which must be free: no other has a footer. */
INLINE struct block *block_before(struct block *block)
{
    return (struct block *)((uintptr_t)block - (size_t)*footer_before(block) * GRAIN);
}

INLINE struct block *first_block(const struct region *region)
{
    return block_of(region->start + GRAIN);
}

/* The fence of a region that ends at `end`. */
INLINE struct block *fence_at(char *end)
{
    return block_of(end);
}

INLINE size_t units_between(const struct block *from, const struct block *to)
{
    return (size_t)((const char *)to - (const char *)from) / GRAIN;
}

INLINE void write_state(struct block *block, int16_t state, bool follows_free)
{
    block->state = state;
    block->follows_free = follows_free;
    block->bin = 0;
}

INLINE void write_tag(struct block *block, size_t units, int16_t state, bool follows_free)
{
    block->units = (int32_t)units;
    write_state(block, state, follows_free);
}

/* No two free blocks are neighbours, so a free block never follows one. */
INLINE void write_free(struct block *block, size_t units)
{
    write_tag(block, units, BLOCK_FREE, false);
    *footer_before(block_at(block, units)) = (int32_t)units;
}

/* Marks a block as live. The caller must call seal_live once the block's length is final. */
INLINE void write_live(struct block *block, bool follows_free)
{
    write_state(block, BLOCK_LIVE, follows_free);
}

#endif
