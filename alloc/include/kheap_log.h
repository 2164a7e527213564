/* With any of KHEAP_SCOPES, KHEAP_SITES and KHEAP_EVENTS: the heap's figures, as numbers and as
 * the text that kheap-report reads. Bytes are those asked for. docs/formats.md has the records.
 *
 * The text goes to `write` a line at a time, with its newline and no NUL. Nothing is allocated, no
 * lock is held and interrupts are as the caller had them, so `write` may be slow and may use the
 * heap. Other output may come between the lines. It takes 1.5 KiB of stack when optimised. */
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

typedef void kheap_write_t(void *context, const char *text, size_t length);

/* Writes the totals, the scopes, the sites, and what the latest kheap_scan found. Three dumps show
 * what keeps growing. Other harts may run meanwhile, and then the lines need not add up. */
void kheap_dump(kheap_t *heap, kheap_write_t *write, void *context);

/* KHEAP_EVENTS: drains every CPU's ring into the event log, and returns how many events that was.
 * Call it before a ring is full, and before closing a scope, whose name goes with it. */
size_t kheap_log_events(kheap_t *heap, kheap_write_t *write, void *context);

/* The same for events that the caller has drained itself. */
void kheap_log_drained(kheap_t *heap, const kheap_event_t *events, size_t count,
                       kheap_write_t *write, void *context);

/* Starts a log. The two above do so by themselves, but do not know the rate of `clock`, and a
 * second hart could overtake the first. */
void kheap_log_begin(kheap_t *heap, uint64_t ticks_a_second, kheap_write_t *write, void *context);

/* Writes the last events, and the totals, which tell what was dropped. A dump after the last events
 * serves as well. */
void kheap_log_end(kheap_t *heap, kheap_write_t *write, void *context);

/* Code in a file of its own, such as a shared library or a kernel module. */
typedef struct {
    uintptr_t start, end;
    uintptr_t bias; /* its addresses in memory, less those in the file */
    const char *path;
} kheap_module_t;

/* Gives the modules from index 0, and then false. The library's version is weak and has none: the
 * image that holds the library needs no entry, wherever it is loaded. */
bool kheap_log_module(size_t index, kheap_module_t *out);

/* The first 8 bytes of that module's GNU build ID, as a big-endian number, by which the report
 * knows a file of another build. The library's version is weak and gives 0, for none. */
uint64_t kheap_log_build(size_t index);

#ifdef __cplusplus
}
#endif
#endif
