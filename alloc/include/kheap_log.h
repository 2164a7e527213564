/* The heap's figures, as numbers and as the text that the tool kheap-report reads. These calls need
 * at least one of KHEAP_SCOPES, KHEAP_SITES and KHEAP_EVENTS. There are two kinds of text: a dump
 * shows the heap at one moment, and the event log lists what happened. docs/formats.md describes
 * their records. All sizes are the bytes that were asked for.
 *
 * The text goes to your `write` function a line at a time, with its newline and no NUL. Meanwhile
 * nothing is allocated, no lock is held, and interrupts are as the caller had them. So `write` may
 * be slow and may use the heap, and other output may come between the lines. Writing takes 1.5 KiB
 * of stack in an optimised build. */
#ifndef KHEAP_LOG_H
#define KHEAP_LOG_H

#include "kheap_events.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    size_t bytes, blocks;      /* live now */
    size_t peak;               /* the most bytes that have been live */
    uint64_t allocated, freed; /* bytes so far; a realloc counts in both */
} kheap_totals_t;

/* Reads the totals, which needs KHEAP_SITES or KHEAP_EVENTS. A realloc counts as a free of the old
 * size and an allocation of the new. The figures are exact if no other call is running. */
void kheap_totals(kheap_t *heap, kheap_totals_t *out);

/* Starts the heap's peak, and each scope's, again from what is live now. */
void kheap_reset_peak(kheap_t *heap);

typedef void kheap_write_t(void *context, const char *text, size_t length);

/* Writes a dump: the totals, the scopes, the sites, and what the latest kheap_scan found. From
 * three dumps, the report can tell what keeps growing. Other harts may run meanwhile, but then the
 * lines need not add up. */
void kheap_dump(kheap_t *heap, kheap_write_t *write, void *context);

/* With KHEAP_EVENTS, drains every CPU's ring into the event log, and returns the number of events.
 * Call it before a ring is full. Also call it before you close a scope, or the log may not get the
 * scope's name. */
size_t kheap_log_events(kheap_t *heap, kheap_write_t *write, void *context);

/* Writes events that you have drained yourself, with kheap_events_drain, to the event log. */
void kheap_log_drained(kheap_t *heap, const kheap_event_t *events, size_t count,
                       kheap_write_t *write, void *context);

/* Starts an event log, and records the rate of the config's `clock`. Without this call,
 * kheap_log_events and kheap_log_drained start the log themselves. But then it lacks the rate, and
 * a second hart's events could overtake the start. */
void kheap_log_begin(kheap_t *heap, uint64_t ticks_a_second, kheap_write_t *write, void *context);

/* Ends the event log with the last events and the totals, which tell how many events were dropped.
 * A dump after the last events serves as well. */
void kheap_log_end(kheap_t *heap, kheap_write_t *write, void *context);

/* A module is code that was loaded from a file of its own, such as a shared library or a kernel
 * module. The report needs to know the modules in order to name their functions. */
typedef struct {
    uintptr_t start, end;
    uintptr_t bias; /* an address in memory, less the same address in the file */
    const char *path;
} kheap_module_t;

/* Define this function if your program has modules. It describes the module with this index,
 * counted from 0, or returns false after the last. The library's own version is weak, and knows no
 * modules. The image that holds the library needs no entry, wherever it is loaded. */
bool kheap_log_module(size_t index, kheap_module_t *out);

/* You may also define this function, so that the report can tell when a module's file is from
 * another build. It returns the first 8 bytes of the module's GNU build ID, as a big-endian number.
 * The library's own version is weak, and returns 0, which means no ID. */
uint64_t kheap_log_build(size_t index);

#ifdef __cplusplus
}
#endif
#endif
