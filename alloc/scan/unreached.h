/* The set of blocks that a scan has not reached yet. For each word that it reads, the scan must
 * find quickly which block, if any, the word points into, and it may not allocate.
 *
 * So each region has a search tree, ordered by address and linked through the blocks' trailers. The
 * tree is a treap whose priorities are hashes of the addresses, which keeps it balanced. A block
 * leaves its tree when it is reached, and its links are then reused to hold it on a list. The
 * caller holds the heap's lock. */
#ifndef KHEAP_UNREACHED_H
#define KHEAP_UNREACHED_H

#include "../guard/trailer.h"

/* A link is a block's offset from the start of its region in grains, plus 1. A link of 0
 * is null. */
typedef uint32_t MAY_ALIAS link_t;

_Static_assert(REGION_MAX / GRAIN < UINT32_MAX, "a link reaches any block");

union MAY_ALIAS links {
    struct {
        link_t lower, higher; /* while the block is in a tree */
    };
    char *next; /* while the block is on a list */
};

struct tree {
    struct core *core;
    char *start;
    link_t *root;
};

/* Each region has a tree of each kind. lost.h explains what a candidate is. */
enum tree_kind { UNREACHED, CANDIDATES };

static struct tree tree_of(struct core *core, struct region_record *record, enum tree_kind kind)
{
    return (struct tree){core, record->region.start, &record->spare[kind]};
}

static union links *links_of(char *block, size_t usable)
{
    return (union links *)(void *)record_of(block, usable) - 1;
}

static char *tree_block(const struct tree *tree, link_t link)
{
    return tree->start + (size_t)(link - 1) * GRAIN;
}

static union links *tree_links(const struct tree *tree, link_t link)
{
    char *block = tree_block(tree, link);
    return links_of(block, core_size(tree->core, block));
}

static bool tree_outranks(const struct tree *tree, link_t one, link_t other)
{
    return treap_priority(tree_block(tree, one)) > treap_priority(tree_block(tree, other));
}

static void tree_insert(const struct tree *tree, char *block)
{
    link_t added = (link_t)((size_t)(block - tree->start) / GRAIN + 1), *place = tree->root;
    while (*place && tree_outranks(tree, *place, added)) {
        union links *links = tree_links(tree, *place);
        place = added < *place ? &links->lower : &links->higher;
    }
    /* The new block takes this place, and the subtree that was there is split between its two
     * sides. */
    link_t *lower = &tree_links(tree, added)->lower, *higher = &tree_links(tree, added)->higher;
    link_t rest = *place;
    *place = added;
    while (rest) {
        if (rest < added) {
            *lower = rest;
            lower = &tree_links(tree, rest)->higher;
            rest = *lower;
        } else {
            *higher = rest;
            higher = &tree_links(tree, rest)->lower;
            rest = *higher;
        }
    }
    *lower = *higher = 0;
}

/* Removes and returns the block that the link at `place` points to. Its two subtrees are merged. */
static char *tree_remove(const struct tree *tree, link_t *place)
{
    char *block = tree_block(tree, *place);
    union links sides = *tree_links(tree, *place);
    while (sides.lower && sides.higher) {
        if (tree_outranks(tree, sides.lower, sides.higher)) {
            *place = sides.lower;
            place = &tree_links(tree, sides.lower)->higher;
            sides.lower = *place;
        } else {
            *place = sides.higher;
            place = &tree_links(tree, sides.higher)->lower;
            sides.higher = *place;
        }
    }
    *place = sides.lower ? sides.lower : sides.higher;
    return block;
}

/* Returns the link to the block that contains `address`, counting its trailer, or else NULL. */
static link_t *tree_find(const struct tree *tree, const char *address)
{
    for (link_t *place = tree->root; *place;) {
        char *block = tree_block(tree, *place);
        size_t usable = core_size(tree->core, block);
        if ((uintptr_t)address - (uintptr_t)block < usable)
            return place;
        union links *links = links_of(block, usable);
        place = is_below(address, block) ? &links->lower : &links->higher;
    }
    return NULL;
}

/* Returns the next block above `link`, or 0 if there is none. A `link` of 0 gives the
 * lowest block. */
static link_t tree_after(const struct tree *tree, link_t link)
{
    link_t above = 0;
    for (link_t at = *tree->root; at;) {
        above = at > link ? at : above;
        at = at > link ? tree_links(tree, at)->lower : tree_links(tree, at)->higher;
    }
    return above;
}

/* Returns the link to the lowest or the highest block. The tree must not be empty. */
static link_t *tree_end(const struct tree *tree, bool highest)
{
    for (link_t *place = tree->root, *next;; place = next) {
        union links *links = tree_links(tree, *place);
        next = highest ? &links->higher : &links->lower;
        if (!*next)
            return place;
    }
}

#endif
