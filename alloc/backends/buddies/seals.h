/* Whether the buddy system may follow the links of a free block.
 *
 * With KHEAP_HARDEN each free block carries a *seal*, a keyed checksum of its address and its links
 * (see regions/defence.h). Without it no seal is written, and every block is trusted. */
#ifndef KHEAP_BUDDIES_SEALS_H
#define KHEAP_BUDDIES_SEALS_H

#include "state.h"

#if KHEAP_HARDEN

/* Updates a block's seal when one of its links changes. `from` is what the link should have held,
 * and not what it holds, so a damaged block stays damaged. */
INLINE void buddy_reseal(const struct region *region, struct buddy *block, const void *from,
                         const void *to)
{
    block->seal ^=
        keyed(region_key(region), (uintptr_t)from) ^ keyed(region_key(region), (uintptr_t)to);
}

INLINE bool buddy_is_sealed(const struct region *region, const struct buddy *block)
{
    uint64_t key = region_key(region);
    return block->seal == (keyed(key, ~(uintptr_t)block) ^ keyed(key, (uintptr_t)block->next) ^
                           keyed(key, (uintptr_t)block->link));
}

#else

INLINE void buddy_reseal(const struct region *region, struct buddy *block, const void *from,
                         const void *to)
{
    (void)region, (void)block, (void)from, (void)to;
}

INLINE bool buddy_is_sealed(const struct region *region, const struct buddy *block)
{
    (void)region, (void)block;
    return true;
}

#endif

/* Seals a new free block, whose links are set and whose seal is still 0. */
INLINE void buddy_seal_new(const struct region *region, struct buddy *block)
{
    buddy_reseal(region, block, (void *)~(uintptr_t)block, block->next);
    buddy_reseal(region, block, NULL, block->link);
}

/* Updates the seal of the block before `block` in its list, if any, as `block` leaves the list. */
INLINE void buddies_reseal_previous(struct buddies *all, const struct region *region,
                                    struct buddy *block, size_t order)
{
    if (KHEAP_HARDEN && block->link != &all->free[order])
        buddy_reseal(region, CONTAINER_OF(block->link, struct buddy, next), block, block->next);
}

/* Whether the links of a free block may be followed. If not, the block is reported and put out of
 * use. If it is the first of its list, the list is emptied, and the other blocks there are found
 * again only when their buddies merge with them. */
INLINE bool buddies_trust(struct buddies *all, struct region *region, void *block, size_t order)
{
    if (!KHEAP_HARDEN || (*buddy_note(region, block) && buddy_is_sealed(region, block)))
        return true;
    defence_note(defence_in(region), block);
    *buddy_note(region, block) = 0;
    if (all->free[order] == block) {
        all->free[order] = NULL;
        all->occupied &= ~order_size(order);
    }
    return false;
}

#endif
