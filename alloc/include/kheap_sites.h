/* KHEAP_SITES: which line allocated it?
 *
 * A block's site is the call stack of its allocation, or of its latest realloc. The heap counts the
 * live blocks and bytes of each site, and the counts go down whoever frees a block. All sizes here
 * are the bytes that were asked for.
 *
 * Each site has a number, and stays in the table (see `site_capacity` in kheap.h) for good. Stacks
 * that find no room in the table are counted together as site 0, which is called "other".
 *
 * The calls below take no lock and call nothing back, so you may allocate as you read sites. */
#ifndef KHEAP_SITES_H
#define KHEAP_SITES_H

#include "kheap.h"

/* KHEAP_SITE_DEPTH is the number of return addresses in a site. Above 1, the library walks the
 * frame pointers. Then all code that may be on the stack needs -fno-omit-frame-pointer, and each
 * stack must start with a frame pointer of 0. The walk knows the frames of RISC-V, x86 and AArch64;
 * on 32-bit Arm, keep the depth at 1.
 *
 * The walk takes only aligned steps upwards, of at most 64 KiB. An inline port (see docs/harts.md)
 * may bound it further, by defining KHEAP_PORT_STACK_END(frame) as the end of that frame's stack.
 *
 * A libc usually has no frame pointers. When one of its functions allocates, one of three things
 * happens: that function's caller is missing from the site, the site ends there, or it goes on with
 * false frames, which use up entries of the table. */
#ifndef KHEAP_SITE_DEPTH
#define KHEAP_SITE_DEPTH 1
#endif
#define KHEAP_SITE_DEPTH_MAX 16

#define KHEAP_OTHER_SITE 0u

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    unsigned site;
    size_t bytes, blocks;
} kheap_site_count_t;

typedef struct {
    kheap_site_count_t live;
    size_t depth;
    void *frame[KHEAP_SITE_DEPTH_MAX]; /* return addresses, the innermost first */
} kheap_site_t;

/* Reads the site with this number, or returns false if there is none. */
bool kheap_site_read(kheap_t *heap, unsigned site, kheap_site_t *out);

/* Reads the next site, starting with "other". Set *cursor to 0 before the first call. Returns false
 * when there are no more. */
bool kheap_site_next(kheap_t *heap, size_t *cursor, kheap_site_t *out);

/* Writes the counts of up to `capacity` sites that have live blocks, in order of number. Returns
 * how many such sites there are, which may be more than `capacity`. */
size_t kheap_sites_snapshot(kheap_t *heap, kheap_site_count_t *out, size_t capacity);

/* Compares two snapshots, and overwrites `after` with how much each site has grown since `before`,
 * most bytes first. Returns the number of entries that `after` now has. A site whose bytes grew
 * while its number of blocks did not has 0 in `blocks`. */
size_t kheap_sites_growth(const kheap_site_count_t *before, size_t before_count,
                          kheap_site_count_t *after, size_t after_count);

#ifdef __cplusplus
}
#endif
#endif
