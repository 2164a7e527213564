/* What a back end must define, and what it may use. docs/backends.md has an example.
 *
 * A back end decides where blocks go. It is one .c file that the front includes after this header,
 * so its functions are static and inline into the public calls. The front has checked every size,
 * holds the lock, calls the hooks and reports the faults. */
#ifndef KHEAP_BACKEND_H
#define KHEAP_BACKEND_H

#include "../regions/regions.h"
#include "compat/names.h"

/* Sizes and alignments are below REQUEST_MAX, and a region is at most REGION_MAX long. */
#if SIZE_MAX > UINT32_MAX
#define REQUEST_MAX ((size_t)1 << 34)
#define REGION_MAX (((size_t)1 << 35) - PAGE)
#else
#define REQUEST_MAX ((size_t)1 << 30)
#define REGION_MAX (SIZE_MAX - PAGE + 1)
#endif

#define REGION_MIN ((size_t)128)

/* The back end's state, all zero at first. */
struct backend;

/* A visit to every block, for statistics, checks and fault reports. */
struct walk;
typedef void visit_fn(struct walk *walk, char *start, size_t size, bool live);

struct walk {
    visit_fn *visit;
    size_t tally; /* the back end's own, from 0: to compare its lists with what the walk met */
};

/* ---- What it may use ---- */

/* The heap's regions lie just before the back end's state. */
INLINE struct regions *regions_of(struct backend *backend)
{
    return (struct regions *)(void *)backend - 1;
}

/* The region that holds `address`, or NULL. */
INLINE struct region *region_of(struct backend *backend, const void *address)
{
    return regions_find(regions_of(backend), address);
}

/* The same, for checks of a heap that may be damaged. It is much slower. */
HELPER struct region *checked_region_of(struct backend *backend, const void *address)
{
    return regions_find_sealed(regions_of(backend), address);
}

/* The next region by address, or for NULL the lowest; NULL after the last. It may be empty. */
HELPER struct region *region_after(struct backend *backend, struct region *region)
{
    struct region_record *next = region ? regions_after(regions_of(backend), regions_record(region))
                                        : regions_from(regions_of(backend), NULL);
    return next ? &next->region : NULL;
}

/* The bytes that the heap has, and whether it expects to get more by asking. */
INLINE size_t heap_bytes(struct backend *backend)
{
    return regions_of(backend)->total;
}

INLINE bool heap_can_grow(struct backend *backend)
{
    return regions_of(backend)->can_grow;
}

/* For backend_check: if it fails now, the user is told of this block, or for NULL of the heap. */
INLINE void note_suspect(struct backend *backend, const void *block)
{
    regions_of(backend)->suspect = block;
}

/* KHEAP_HARDEN: see defence.h. The store and the buddies seal their own tags and links. */
INLINE struct defence *defence_of(struct backend *backend)
{
    return regions_defence(regions_of(backend));
}

/* For finding a bug. The kernel of `make run` has it, with the formats of kernel/console.h. In any
 * other program, define it yourself. */
__attribute__((__format__(__printf__, 1, 2))) void kheap_print(const char *format, ...);

/* ---- Required ---- */

/* How long a new region must be for backend_alloc to be sure to succeed. */
static size_t backend_need(struct backend *backend, size_t size, size_t align);

/* Takes in a region of at least REGION_MIN bytes. */
static void backend_add(struct backend *backend, struct region *region);

/* `size` is at least 1 and `align` a power of two. NULL if there is no room. */
static inline void *backend_alloc(struct backend *backend, size_t size, size_t align);

/* Whether `block`, some address in `region`, is a live block. False makes the call a fault. */
static inline bool backend_is_live(struct backend *backend, struct region *region, void *block);

/* Both are given live blocks only. With the guard or an observer on, the front keeps a record at
 * the end of each block, and that end must be a multiple of 8. */
static inline size_t backend_size(struct backend *backend, void *block);
static inline void backend_free(struct backend *backend, void *block);

/* The most that backend_alloc could give now, aligned to 16. */
static size_t backend_largest(struct backend *backend);

/* Visits the region's live blocks and free stretches. False, not a crash, if it meets damage. */
static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk);

/* ---- Optional: define the macro as 1, and the function; or define neither ---- */

/* BACKEND_RESIZES: makes a live block hold `size` bytes where it is, or returns false. */
static inline bool backend_resize(struct backend *backend, void *block, size_t size);

/* BACKEND_EXTENDS: the region's end has moved up from `old_end`, by a page or more. */
static void backend_extend(struct backend *backend, struct region *region, char *old_end);

/* BACKEND_SHRINKS: gives up everything from `end` on, if it is free. `end` is the region's start,
 * or an end that it had before an extension. */
static bool backend_shrink(struct backend *backend, struct region *region, char *end);

/* BACKEND_CHECKS: whether the free lists are sound, after a walk of every region. With
 * BACKEND_RESHAPES it is also asked with no walk, and a tally of WALK_NOT_MADE; false then only
 * leads to a walk. */
#define WALK_NOT_MADE SIZE_MAX
static bool backend_check(struct backend *backend, const struct walk *walk);

/* BACKEND_GROWS_AHEAD: whether to grow by a page before this allocation. Asked again after each. */
static inline bool backend_wants_page(struct backend *backend, size_t size, size_t align);

/* BACKEND_NOTE_SHIFT, defined as n: the front keeps a byte for each aligned 2^n bytes of a region,
 * at *note_at(region->notes, address, n). It starts as BACKEND_NOTE_BLANK, by default 0. */
INLINE int8_t *note_at(uintptr_t notes, const void *address, unsigned shift)
{
    return (int8_t *)(notes + ((uintptr_t)address >> shift));
}

/* BACKEND_COUNTS: bytes in free blocks, in constant time, and never too many. Without it
 * backend_largest stands in: kheap_usage keeps no low-water mark, and free memory that lies in
 * many pieces goes back only by kheap_trim, whatever `keep_free` is. */
static inline size_t backend_free_bytes(struct backend *backend);

/* BACKEND_SLIDES: enlarges a live block to hold `size` bytes by taking in the free memory below it,
 * and returns its new start, or NULL. The front then copies the bytes down and resizes it. */
static void *backend_slide(struct backend *backend, void *block, size_t size, size_t align);

/* BACKEND_RESHAPES, with EXTENDS and SHRINKS and without notes: a region's ends may move anywhere
 * in free memory, by 32 bytes or more, and regions may be joined and split. It takes all four. */

/* How far the region's end must rise for backend_resize of `block` to succeed, if that is its last
 * block; otherwise, or for NULL, for backend_alloc to. */
static size_t backend_lack(struct backend *backend, struct region *region, void *block, size_t size,
                           size_t align);

/* Two regions have become one. What lay between them, from `from` to `to`, is free. */
static void backend_join(struct backend *backend, char *from, char *to);

/* Visits the free stretches of `least` bytes or more, and perhaps shorter ones, in any order.
 * Unless the back end is built on tagged.h, each step of giving memory back makes such a visit. */
static void backend_visit_free(struct backend *backend, size_t least, struct walk *walk);

/* A region now ends at `from` and another starts at `to`. Both are in the free `stretch`, at least
 * 32 bytes from its start and 40 from its end. */
static void backend_split(struct backend *backend, char *stretch, char *from, char *to);

/* BACKEND_FAST: blocks without the slow path, and per-CPU caches. See fast.h. */

#endif
