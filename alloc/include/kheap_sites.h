/* KHEAP_SITES: which line allocated it?
 *
 * A site is the call stack of an allocation, or of the block's latest realloc. Its counts go down
 * whoever frees the block. Bytes are those asked for. Sites stay in the table (see `site_capacity`)
 * for good, and stacks that find no room there are counted together as site 0, "other".
 *
 * Reading takes no lock and calls nothing back, so a reader may allocate as it goes. */
#ifndef KHEAP_SITES_H
#define KHEAP_SITES_H

#include "kheap.h"

/* Return addresses in a site. Above 1, all code that may be on the stack needs
 * -fno-omit-frame-pointer, and each stack must start with a frame pointer of 0. An inline port may
 * bound the walk further, by defining KHEAP_PORT_STACK_END(frame) as the end of that frame's stack.
 * The walk knows the frames of RISC-V, x86 and AArch64; on 32-bit Arm keep the depth at 1.
 *
 * A libc usually has no frame pointers. When one of its functions allocates, the function that
 * called it is missing from the stack; or the stack ends there; or it goes on with false frames,
 * which use up sites. The walk takes only aligned steps upwards, of at most 64 KiB. */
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

/* False if there is no such site. */
bool kheap_site_read(kheap_t *heap, unsigned site, kheap_site_t *out);

/* Reads the next site, "other" first. *cursor starts at 0. False at the end. */
bool kheap_site_next(kheap_t *heap, size_t *cursor, kheap_site_t *out);

/* Writes the sites that have live blocks, in order of number. Returns how many there are, which may
 * be more than the `capacity` that were written. */
size_t kheap_sites_snapshot(kheap_t *heap, kheap_site_count_t *out, size_t capacity);

/* Turns the snapshot `after` into what grew since `before`, most bytes first. Returns its new
 * count. A site whose bytes grew while its blocks did not has 0 blocks. */
size_t kheap_sites_growth(const kheap_site_count_t *before, size_t before_count,
                          kheap_site_count_t *after, size_t after_count);

#ifdef __cplusplus
}
#endif
#endif
