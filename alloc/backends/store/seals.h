/* How the store recognises its own tags and links.
 *
 * With KHEAP_HARDEN each carries a *seal*, a keyed checksum (see regions/defence.h), so that the
 * store notices when the program has overwritten one. Without it a tag in use has a constant state,
 * no seal is written, and every test of a seal passes. trust.h acts on the answers.
 *
 * The seal of a block in use takes the place of its state. A block in a bin has two seals, in bytes
 * that even the smallest block has to spare:
 *
 *   | tag | next | link | front seal | ........ | back seal | units |
 *
 * Both cover the block's address and length, so that it can be trusted from either end. The front
 * seal also covers its links and the number of its bin. */
#ifndef KHEAP_STORE_SEALS_H
#define KHEAP_STORE_SEALS_H

#include "tags.h"

INLINE size_t keyed_length(uint64_t key, const void *block, size_t units)
{
    return keyed(key, (uintptr_t)block + units);
}

/* ---- Blocks in use ---- */

/* The state that this block has if it is live. As a seal, it is from 1 to 16,384. */
INLINE int16_t live_state(uint64_t key, const struct block *block)
{
    if (!KHEAP_HARDEN)
        return BLOCK_LIVE;
    return (int16_t)((int)seal_of_bits(keyed_length(key, &block->next, units_of(block)), 14) + 1);
}

/* The state that this block has if it is reserved. As a seal, it is negative. */
INLINE int16_t reserved_state(uint64_t key, const struct block *block)
{
    return (int16_t)(KHEAP_HARDEN ? live_state(key, block) - 0x8000 : BLOCK_RESERVED);
}

/* A back end that used these constants would make tags without seals, so a hardened build makes it
 * use the two functions above. */
#if KHEAP_HARDEN
#pragma GCC poison BLOCK_LIVE BLOCK_RESERVED
#endif

INLINE bool is_live_tag(uint64_t key, const struct block *block)
{
    return block->state == live_state(key, block);
}

INLINE bool is_reserved_tag(uint64_t key, const struct block *block)
{
    return block->state == reserved_state(key, block);
}

/* The seal covers the length, so call this after any change to the length of a live block. */
INLINE void seal_live(uint64_t key, struct block *block)
{
    if (KHEAP_HARDEN)
        block->state = live_state(key, block);
}

/* Whether `payload`, which may be any address in the region, is that of a live block. A freed block
 * does not pass, because freeing clears the state even of a tag that merging swallows. */
INLINE bool is_live_block(const struct region *region, void *payload)
{
    struct block *block = block_of(payload);
    return (uintptr_t)payload % GRAIN == 0 && is_live_tag(region_key(region), block) &&
           units_of(block) * (uint64_t)GRAIN <= (size_t)(region->end - (char *)payload);
}

/* Makes sure that `address`, in free memory, does not pass for a live block.
 *
 * A block that was freed at `address` is known by the mark (see ../idle.h) in its bytes 8 to 15,
 * and a new tag in those bytes overwrites the mark. A second free would then be judged by the 8
 * bytes before `address`, which were once a neighbour's data and may happen to look like a live
 * tag. */
INLINE void disown_tag_of(uint64_t key, char *address)
{
    if (is_live_tag(key, block_of(address))) /* anything else may be part of another mark */
        block_of(address)->state = BLOCK_FREE;
}

/* ---- Blocks in a bin ---- */

typedef uint16_t MAY_ALIAS seal_t;

_Static_assert(sizeof(struct block) + 2 * sizeof(seal_t) + sizeof(int32_t) <= MIN_UNITS * GRAIN,
               "a free block has room for its seals");

INLINE seal_t *front_seal(const struct block *block)
{
    return (seal_t *)(uintptr_t)(block + 1);
}

INLINE seal_t *back_seal_before(struct block *block)
{
    return (seal_t *)(void *)footer_before(block) - 1;
}

INLINE seal_t as_seal(size_t products)
{
    return (seal_t)seal_of_bits(products, 16);
}

INLINE size_t keyed_next(uint64_t key, const struct block *next)
{
    return keyed(key, (uintptr_t)next);
}

/* The bin's number is scaled because, for a small block, it equals the length. Zeros written over
 * both would otherwise change two products alike, and the changes could cancel out. */
INLINE size_t keyed_link(uint64_t key, struct block *const *link, size_t bin)
{
    return keyed(key, (uintptr_t)link + bin * sizeof(uintptr_t));
}

INLINE size_t keyed_links(uint64_t key, const struct block *block)
{
    return keyed_next(key, block->next) ^ keyed_link(key, block->link, block->bin);
}

/* Seals a block that has just entered a bin. `links` is what keyed_links would return for it. */
INLINE void seal_binned(uint64_t key, struct block *block, size_t units, size_t links)
{
    if (KHEAP_HARDEN) {
        *front_seal(block) = as_seal(keyed_length(key, block, units) ^ links);
        *back_seal_before(block_at(block, units)) = as_seal(keyed_length(key, block, units));
    }
}

/* Updates the front seal of a block whose neighbour in the bin has come or gone. `change` is
 * computed from what the link should have held, and not from what it holds, so a damaged block
 * stays damaged. */
INLINE void reseal(struct block *block, size_t change)
{
    if (KHEAP_HARDEN)
        *front_seal(block) ^= as_seal(change);
}

INLINE bool is_sealed_binned(uint64_t key, const struct block *block)
{
    if (!KHEAP_HARDEN)
        return true;
    size_t products = keyed_length(key, block, units_of(block)) ^ keyed_links(key, block);
    return likely(block->state == BLOCK_FREE && *front_seal(block) == as_seal(products));
}

/* Whether the footer before `block` is intact, so that block_before may be believed. */
INLINE bool has_sealed_footer(uint64_t key, struct block *block)
{
    return !KHEAP_HARDEN ||
           likely(*back_seal_before(block) ==
                  as_seal(keyed_length(key, block_before(block), (size_t)*footer_before(block))));
}

#endif
