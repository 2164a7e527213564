/* What a back end must define, and what it may use. docs/backends.md is a tutorial that writes one.
 *
 * A *back end* decides where blocks go. The rest of the library, here called the heap, does
 * everything else: it checks every size, holds the lock, gets memory from the user's hooks, and
 * reports faults.
 *
 * The heap hands memory to the back end in *regions*. A region runs from `region->start` up to
 * `region->end`, and both are multiples of GRAIN, which is 16. Regions need not adjoin, and a later
 * one may lie below an earlier one. In a full heap, a block's life goes like this:
 *
 *   kheap_alloc   backend_alloc     returns NULL, as there is no room
 *                 backend_need      says how large a region would do; the heap asks `grow` for it
 *                 backend_add       takes the new region in
 *                 backend_alloc     returns the block
 *   kheap_free    backend_is_live   confirms that the address is a block
 *                 backend_size      says how large it is
 *                 backend_free      takes it back
 *
 * A back end is one .c file, which the heap includes after this header. So its functions are
 * static, and inline into the public calls. It defines `struct backend` and the eight functions
 * under "Required". Everything under "Optional" can wait. */
#ifndef KHEAP_BACKEND_H
#define KHEAP_BACKEND_H

#include "../regions/regions.h"
#include "compat/names.h"

/* The user's sizes and alignments are below REQUEST_MAX, and the heap adds at most a trailer of a
 * few dozen bytes. A new region has at least REGION_MIN bytes, and no region has more than
 * REGION_MAX. */
#if SIZE_MAX > UINT32_MAX
#define REQUEST_MAX ((size_t)1 << 34)
#define REGION_MAX (((size_t)1 << 35) - PAGE)
#else
#define REQUEST_MAX ((size_t)1 << 30)
#define REGION_MAX (SIZE_MAX - PAGE + 1)
#endif

#define REGION_MIN ((size_t)128)

/* The back end's state. The back end defines the struct, and the heap fills it with zeros at
 * first. */
struct backend;

/* A walk is a visit to every block, for statistics, checks and fault reports. The back end calls
 * `walk->visit(walk, start, size, live)` for each live block and each free stretch, without its
 * header. */
struct walk;
typedef void visit_fn(struct walk *walk, char *start, size_t size, bool live);

struct walk {
    visit_fn *visit;
    size_t tally; /* starts at 0; backend_walk may count in it, for backend_check to compare */
};

/* ---- What a back end may use, besides the arithmetic of base.h ---- */

/* The heap's set of regions, which lies just before the back end's state. */
INLINE struct regions *regions_of(struct backend *backend)
{
    return (struct regions *)(void *)backend - 1;
}

/* The region that holds `address`, or NULL. */
INLINE struct region *region_of(struct backend *backend, const void *address)
{
    return regions_find(regions_of(backend), address);
}

/* Like region_of, but safe in a heap that may be damaged, and much slower. It is meant for
 * checks. */
HELPER struct region *checked_region_of(struct backend *backend, const void *address)
{
    return regions_find_sealed(regions_of(backend), address);
}

/* The next region by address, or NULL after the last. Pass NULL to get the lowest. A region that
 * this returns may be empty, with its start equal to its end. */
HELPER struct region *region_after(struct backend *backend, struct region *region)
{
    struct region_record *next = region ? regions_after(regions_of(backend), regions_record(region))
                                        : regions_from(regions_of(backend), NULL);
    return next ? &next->region : NULL;
}

/* The bytes in all of the back end's regions, with the heap's records of them. */
INLINE size_t heap_bytes(struct backend *backend)
{
    return regions_of(backend)->total;
}

/* Whether the heap expects to get more memory: it has a `grow` hook, which did not refuse last
 * time. */
INLINE bool heap_can_grow(struct backend *backend)
{
    return regions_of(backend)->can_grow;
}

/* Says which block backend_check is looking at. If the check then fails, the user is told of that
 * block or, if it is NULL, of the heap as a whole. */
INLINE void note_suspect(struct backend *backend, const void *block)
{
    regions_of(backend)->suspect = block;
}

/* The key and the record of damage, for a back end that guards its own links in a hardened build:
 * see regions/defence.h. The store and the buddy system already guard theirs. */
INLINE struct defence *defence_of(struct backend *backend)
{
    return regions_defence(regions_of(backend));
}

/* Prints, to help you find a bug. The kernel of `make run` defines it, with the formats of
 * kernel/console.h. In any other program, define it yourself. */
__attribute__((__format__(__printf__, 1, 2))) void kheap_print(const char *format, ...);

/* ---- Required ---- */

/* How many bytes a new region must have, so that backend_alloc is sure to succeed with these
 * arguments. */
static size_t backend_need(struct backend *backend, size_t size, size_t align);

/* Takes in a new region, all of which is free. */
static void backend_add(struct backend *backend, struct region *region);

/* Returns a block of at least `size` bytes whose address is a multiple of `align`, or NULL if there
 * is no room. `size` is at least 1, and `align` is a power of two. */
static inline void *backend_alloc(struct backend *backend, size_t size, size_t align);

/* Whether `block`, which may be any address in `region`, is the start of a live block. If it is
 * not, the heap reports a fault. This is how a double free is caught. */
static inline bool backend_is_live(struct backend *backend, struct region *region, void *block);

/* How many bytes of a live block may be used. With the guard or an observer on, the heap keeps the
 * block's metadata in a trailer at its end, and that end must then be a multiple of 8. */
static inline size_t backend_size(struct backend *backend, void *block);

/* Takes a block back. The heap passes only live blocks. */
static inline void backend_free(struct backend *backend, void *block);

/* The largest size for which backend_alloc would succeed now, with an alignment of 16. */
static size_t backend_largest(struct backend *backend);

/* Visits the region's live blocks and free stretches. If it meets damage, it must return false and
 * not crash. */
static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk);

/* ---- Optional ----
 *
 * To offer one of these, define its macro as 1 and define its function. Otherwise define neither,
 * and the heap uses a stand-in from core/defaults.h. */

/* BACKEND_RESIZES: makes a live block hold `size` bytes without moving it, or returns false. */
static inline bool backend_resize(struct backend *backend, void *block, size_t size);

/* BACKEND_EXTENDS: takes in memory that adjoins the end of a region, and would otherwise have
 * become a region of its own. `region->end` has already moved up from `old_end`, by a page or
 * more. */
static void backend_extend(struct backend *backend, struct region *region, char *old_end);

/* BACKEND_SHRINKS: gives up the region from `end` on, so that the memory can go back to the page
 * allocator. Returns false if some of it is not free. `end` is either the region's start, or an end
 * that the region had before an extension. */
static bool backend_shrink(struct backend *backend, struct region *region, char *end);

/* BACKEND_CHECKS: whether the free lists are intact. The heap asks after it has walked every
 * region, so the lists can be compared with `walk->tally`.
 *
 * With BACKEND_RESHAPES the heap also asks without a walk, and the tally is then WALK_NOT_MADE. In
 * that case false only makes the heap walk. */
#define WALK_NOT_MADE SIZE_MAX
static bool backend_check(struct backend *backend, const struct walk *walk);

/* BACKEND_GROWS_AHEAD: whether the heap should grow by a page before this allocation, although
 * there may be room. The heap asks again after each page. */
static inline bool backend_wants_page(struct backend *backend, size_t size, size_t align);

/* BACKEND_NOTE_SHIFT, which is defined as some n and needs no function: gives the back end a table
 * outside its blocks. The heap keeps one byte, a *note*, for each aligned 2^n bytes of a region,
 * and `note_at(region->notes, address, n)` points to it. Each note starts as BACKEND_NOTE_BLANK,
 * which is 0 unless the back end defines it. buddies.h keeps the sizes of its blocks there. */
INLINE int8_t *note_at(uintptr_t notes, const void *address, unsigned shift)
{
    return (int8_t *)(notes + ((uintptr_t)address >> shift));
}

/* BACKEND_COUNTS: the bytes in free blocks. It must take constant time, and may count too few but
 * never too many. Without it backend_largest stands in. Then kheap_usage keeps no low-water mark,
 * and free memory that lies in many pieces goes back only by kheap_trim, whatever `keep_free`
 * is. */
static inline size_t backend_free_bytes(struct backend *backend);

/* BACKEND_SLIDES: enlarges a live block to hold `size` bytes by taking in the free memory below it,
 * and returns its new start, or NULL. The heap then copies the contents down and resizes the
 * block. */
static void *backend_slide(struct backend *backend, void *block, size_t size, size_t align);

/* BACKEND_RESHAPES lets the heap join regions and split them, and move a region's ends anywhere in
 * free memory, by 32 bytes or more. It needs all four functions below, as well as BACKEND_EXTENDS
 * and BACKEND_SHRINKS, and it cannot be used with BACKEND_NOTE_SHIFT. */

/* How many bytes the region's end must rise by. If `block` is the region's last live block, the
 * answer is for backend_resize of that block to succeed. Otherwise, and if `block` is NULL, it is
 * for backend_alloc to succeed. */
static size_t backend_lack(struct backend *backend, struct region *region, void *block, size_t size,
                           size_t align);

/* Two regions have become one. The memory that lay between them, from `from` to `to`, is now
 * free. */
static void backend_join(struct backend *backend, char *from, char *to);

/* Visits, in any order, the free stretches of `least` bytes or more; it may visit smaller ones too.
 * Without BACKEND_SWEEPS (see sweep.h), each step of giving memory back makes such a visit. */
static void backend_visit_free(struct backend *backend, size_t least, struct walk *walk);

/* One region has become two: the lower now ends at `from`, and the upper starts at `to`. Both
 * addresses lie in the free stretch that starts at `stretch`, at least 32 bytes from its start and
 * 40 from its end. */
static void backend_split(struct backend *backend, char *stretch, char *from, char *to);

/* BACKEND_FAST adds a fast path and per-CPU caches. Only hybrid has it: see fast.h. */

#endif
