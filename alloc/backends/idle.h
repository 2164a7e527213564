/* Lists of idle blocks: blocks that have been freed, but not yet merged into free memory. A span
 * keeps its free slots on such a list, and a CPU's cache is a set of them.
 *
 * An idle block holds the link to the next one, and a *mark* that identifies it as freed, so that a
 * second free is caught. The mark is the block's address combined with the heap's key, so a copy of
 * the block's bytes at another address does not look freed.
 *
 *   plain      | next | mark (64 bits)                  | the rest of the block ...
 *   hardened   | next | mark (32 bits) | seal (32 bits) | the rest of the block ...
 *              0      8                12               16
 *
 * All that hardening changes about these lists is in the one conditional block below. */
#ifndef KHEAP_IDLE_H
#define KHEAP_IDLE_H

#include "backend.h"

#if KHEAP_HARDEN

/* Each link has a seal, which is tested before the link is followed. The seal takes half of the
 * mark's room. The other half still identifies a freed block, even one whose link has been
 * overwritten. The link itself is not encrypted, as an encrypted NULL would show the key. */
typedef int32_t mark_t;

struct MAY_ALIAS idle_block {
    struct idle_block *next;
    _Alignas(8) mark_t mark;
    int32_t seal;
};

/* Marks use the secret key of the seals, which every region of the heap leads to. */
INLINE uint64_t idle_choose_key(const void *heap, const struct region *region)
{
    (void)heap;
    return region_key(region);
}

INLINE mark_t idle_mark(uint64_t key, const void *block)
{
    return (mark_t)(key + (uintptr_t)block);
}

/* Returns the mark as a whole word. On a 64-bit CPU the compiler is made to keep that one value, to
 * compare first and to store later. */
INLINE uint64_t idle_wide_mark(uint64_t key, const void *block)
{
    uint64_t mark = (uint64_t)idle_mark(key, block);
    if (WORD_BITS == 64)
        OPAQUE(mark);
    return mark;
}

/* A seal is the top half of this product. The key goes in twice, or a block full of zeros would
 * pass for the end of a list. */
INLINE size_t keyed_idle_link(uint64_t key, uintptr_t next)
{
    return keyed(key, next ^ (size_t)key);
}

INLINE int32_t idle_link_seal(uint64_t key, uintptr_t next)
{
    return (int32_t)seal_of_bits(keyed_idle_link(key, next), 32);
}

/* Returns whether the link of a block on a list may be followed. */
INLINE bool idle_is_sealed(uint64_t key, const struct idle_block *block)
{
    return likely(block->seal == idle_link_seal(key, (uintptr_t)block->next));
}

/* Sets the link of a block, and leaves its mark as it is. */
INLINE void idle_link(uint64_t key, struct idle_block *block, struct idle_block *next)
{
    block->next = next;
    block->seal = idle_link_seal(key, (uintptr_t)next);
}

/* Sets the link of a block whose mark is about to be written. A little-endian 64-bit CPU saves a
 * shift: it stores the whole product, and the mark then overwrites the low half. */
INLINE void idle_link_before_mark(uint64_t key, struct idle_block *block, struct idle_block *next)
{
#if __SIZEOF_SIZE_T__ == 8 && __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
    block->next = next;
    *(volatile heap_word_t *)(void *)&block->mark = keyed_idle_link(key, (uintptr_t)next);
#else
    idle_link(key, block, next);
#endif
}

/* Reads the link of a block that its owner may be writing, so that its seal can be tested. */
INLINE uint64_t idle_glance_at_link(const struct idle_block *block)
{
    return shared_glance(block);
}

/* Returns whether `block` is the `first` of a list. A program that clears a freed block erases its
 * mark, but this test still catches a second free while the block leads its list. */
INLINE bool leads_list(const struct idle_block *first, const void *block)
{
    return unlikely(first == block);
}

/* A step along a list passes at least one block, unless it meets damage. This function and the next
 * are always inlined, as their callers are on the deepest stack of an unoptimised build. */
ALWAYS_INLINE bool idle_met_damage(size_t blocks_passed)
{
    return unlikely(!blocks_passed);
}

/* Returns whether a list ends at `rest`, although its count says that it has more blocks. */
ALWAYS_INLINE bool idle_ends_early(const struct idle_block *rest)
{
    return !rest;
}

/* A damaged list is reported and put out of use, so that the heap can go on. */
INLINE bool idle_drops_damaged_lists(void)
{
    return true;
}

#else

/* Links have no seals, and every list is trusted. The mark has all 64 bits, as a live block must
 * never hold it by chance. The functions are described above. */
typedef uint64_t mark_t;

struct MAY_ALIAS idle_block {
    struct idle_block *next;
    _Alignas(8) mark_t mark;
};

/* There is no secret, so the key is a constant mixed with the heap's address. */
INLINE uint64_t idle_choose_key(const void *heap, const struct region *region)
{
    (void)region;
    return 0xb5ad4eceda1ce2a9u ^ scatter((uintptr_t)heap) >> 8;
}

INLINE mark_t idle_mark(uint64_t key, const void *block)
{
    return key ^ (uintptr_t)block;
}

INLINE uint64_t idle_wide_mark(uint64_t key, const void *block)
{
    return idle_mark(key, block);
}

INLINE bool idle_is_sealed(uint64_t key, const struct idle_block *block)
{
    return (void)key, (void)block, true;
}

INLINE void idle_link(uint64_t key, struct idle_block *block, struct idle_block *next)
{
    (void)key;
    block->next = next;
}

INLINE void idle_link_before_mark(uint64_t key, struct idle_block *block, struct idle_block *next)
{
    idle_link(key, block, next);
}

INLINE uint64_t idle_glance_at_link(const struct idle_block *block)
{
    return (void)block, 0;
}

INLINE bool leads_list(const struct idle_block *first, const void *block)
{
    return (void)first, (void)block, false;
}

ALWAYS_INLINE bool idle_met_damage(size_t blocks_passed)
{
    return (void)blocks_passed, false;
}

ALWAYS_INLINE bool idle_ends_early(const struct idle_block *rest)
{
    return (void)rest, false;
}

INLINE bool idle_drops_damaged_lists(void)
{
    return false;
}

#endif

INLINE bool has_idle_mark(uint64_t key, const void *block)
{
    return ((const struct idle_block *)block)->mark == idle_mark(key, block);
}

/* Puts a block at the front of a list, for a caller that has worked out its mark already. */
INLINE_OR_SHARED void idle_push_marked(struct idle_block **list, uint64_t key,
                                       struct idle_block *block, mark_t mark)
{
    idle_link_before_mark(key, block, *list);
    block->mark = mark;
    *list = block;
}

INLINE void idle_push(struct idle_block **list, uint64_t key, void *block)
{
    idle_push_marked(list, key, block, idle_mark(key, block));
}

/* Returns whether a block has its mark and, if `with_seal`, a valid seal. The block may be live,
 * and its owner may be writing it, so the test is made on a copy. */
INLINE bool idle_seems_marked(uint64_t key, const struct idle_block *block, bool with_seal)
{
    union {
        uint64_t word[2];
        struct idle_block block;
    } seen = {{with_seal ? idle_glance_at_link(block) : 0, shared_glance(&block->mark)}};
    return seen.block.mark == idle_mark(key, block) &&
           (!with_seal || idle_is_sealed(key, &seen.block));
}

/* Erases the mark, and returns the block. Every block that is handed out needs this, even one from
 * the store, because free memory keeps the marks of the blocks that were once there. */
INLINE void *idle_unmark(void *block)
{
    typedef uint64_t MAY_ALIAS half_t;
    ((half_t *)block)[1] = 0;
    return block;
}

#endif
