/* With any of KHEAP_SCOPES, KHEAP_SITES and KHEAP_EVENTS: the heap's figures, as numbers and as
 * text. Bytes are those asked for. */
#ifndef KHEAP_LOG_H
#define KHEAP_LOG_H

#include "kheap_events.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    size_t bytes, blocks;      /* live now */
    size_t peak;               /* the most bytes that have been live */
    uint64_t allocated, freed; /* ever. A realloc frees the old size and allocates the new */
} kheap_totals_t;

/* Needs KHEAP_SITES or KHEAP_EVENTS. The figures are exact if no other call is running. */
void kheap_totals(kheap_t *heap, kheap_totals_t *out);

/* Starts the heap's peak, and each scope's, again from what is live now. */
void kheap_reset_peak(kheap_t *heap);

#ifdef __cplusplus
}
#endif
#endif
