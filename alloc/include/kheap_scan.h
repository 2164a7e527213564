/* KHEAP_SCAN: which blocks has the program lost?
 *
 * You name the roots: the memory outside the heap where the program keeps pointers. A live block is
 * reachable if an aligned word of a root, or of a reachable block, holds the address of any of its
 * bytes. The scan reports every other live block as lost. The feature turns KHEAP_SITES on, adds 8
 * more bytes to each block, and clears the first 4 KiB of each new one.
 *
 * The scan cannot tell a pointer from a number, so it can err in both directions:
 *   - It misses a leak if a stale copy of the pointer, or a number by chance, still points to the
 *     block. Such a word may lie in a dead part of a stack, in padding, in the unwritten part of a
 *     large or enlarged block, or in a table that is never emptied. Only growth from one dump to
 *     the next shows those leaks.
 *   - It wrongly reports a block whose only pointer is in no root, unaligned, disguised, physical,
 *     just past the block's end, or in another hart's registers. Give it more roots, or call
 *     kheap_scan_hold. AddressSanitizer keeps locals off the stack, unless you set
 *     detect_stack_use_after_return=0.
 *
 * Until the scan returns, keep the roots readable, and stop whatever may move a pointer: the other
 * harts and threads, with their registers saved in a root. If they do run, the heap takes no harm,
 * but a block may be reported wrongly.
 *
 * The scan allocates nothing, does not recurse, and needs 1.5 KiB of stack in an optimised build.
 * The heap is locked throughout, with interrupts off. The time is linear in the bytes of the roots
 * and the live blocks. Each word that points into the heap also costs a search, which is
 * logarithmic in the number of blocks. */
#ifndef KHEAP_SCAN_H
#define KHEAP_SCAN_H

#include "kheap_sites.h"

#if KHEAP_SCAN && !KHEAP_SITES
#error "KHEAP_SCAN counts by site, so it needs KHEAP_SITES"
#endif

#define KHEAP_SCAN_FAILED SIZE_MAX

#ifdef __cplusplus
extern "C" {
#endif

/* A root is a range such as the data, the bss, or a stack. For the caller's own stack, a `start` of
 * NULL means as far as the stack is in use. The caller's registers are always read.
 *
 * The scan skips the heap's own memory within a root, so a root may contain the heap. A root that
 * starts inside a block, as a task's stack may, makes that block reachable. */
typedef struct {
    const void *start, *end;
} kheap_root_t;

/* Returns the number of lost blocks, and writes up to `capacity` of them to `out`, taking those
 * with the lowest addresses. Returns KHEAP_SCAN_FAILED if a root ends before it starts, or if the
 * heap is damaged; the next kheap_dump says which. */
size_t kheap_scan(kheap_t *heap, const kheap_root_t *roots, size_t root_count, void **out,
                  size_t capacity);

/* Counts the blocks of a site that the latest scan found lost. kheap_dump writes these counts
 * too. */
kheap_site_count_t kheap_scan_site(kheap_t *heap, unsigned site);

/* Counts those of a site's lost blocks that are the head of a lost structure, such as the first
 * node of a list. A head is a block to which no other lost structure points, or one block of each
 * such cycle. `bytes` includes all that hangs from the heads; a block that hangs from several
 * counts once. */
kheap_site_count_t kheap_scan_heads(kheap_t *heap, unsigned site);

/* Marks a block as held on purpose, or takes that mark away. A held block counts as a root until it
 * is freed. Returns KHEAP_INVALID if the block is not live. */
kheap_status_t kheap_scan_hold(kheap_t *heap, void *block, bool held);

#ifdef __cplusplus
}
#endif
#endif
