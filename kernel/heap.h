/* The kernel's one heap. It grows with pages of physical memory, and the boot argument `grow`
 * chooses how much it gets:
 *
 *   exact    the pages that the heap asks for
 *   double   the next power of two of max(heap total, request); a refusal is final
 *   request  the next power of two of the request; a refusal is final
 *   all      every free page, at the start
 *   never    nothing beyond its first size */
#ifndef HEAP_H
#define HEAP_H

#include <kheap.h>

#define HEAP_START_SIZE ((size_t)32 << 10)

/* Creates the heap with `size` bytes, after setting the `grow`, `on_fault` and `on_exhausted` hooks
 * in `config`. The policy `all` leaves no free page, so take any other pages before this call. */
kheap_t *heap_start(size_t size, kheap_config_t config);

/* This `on_fault` hook describes the fault and crashes. heap_start installs it, and a workload that
 * creates a heap by itself may do so too. */
void heap_report_fault(void *context, const kheap_fault_t *fault);

/* Returns the bytes that the heap has been given. This heap never gives any back. */
size_t heap_granted(void);

struct heap_request {
    size_t size, align;
};

/* Returns the latest request that the heap has refused. */
struct heap_request heap_failed_request(void);

/* Prints the latest grant, if the heap has grown. */
void heap_explain_growth(void);

/* Prints the latest request that failed, and how the `grow` hook last answered. */
void heap_explain_failure(void);

/* Crashes if the heap is damaged. */
void heap_verify(kheap_t *heap);

#endif
