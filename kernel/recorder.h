/* Writes the heap's events to the console, and a dump at the end, when the boot
 * argument `record` is 1. Without all three observers it is nothing. */
#ifndef RECORDER_H
#define RECORDER_H

#include <kheap_log.h>

#if KHEAP_SCOPES && KHEAP_SITES && KHEAP_EVENTS
#define RECORDER 1

void recorder_init(uint64_t timebase);

/* Sizes the observers' tables, and returns the bytes that they need. */
size_t recorder_configure(kheap_config_t *config);
void recorder_start(kheap_t *heap);

/* Drains the rings. A workload calls it at least once in 256 events, and before it closes a
 * scope, whose name goes with it. */
void recorder_poll(void);

/* For a workload that drains the rings itself. */
void recorder_write(const kheap_event_t *event);

void recorder_finish(void);

#else
#define RECORDER 0
#define recorder_init(timebase) ((void)0)
#define recorder_configure(config) 0
#define recorder_start(heap) ((void)0)
#define recorder_poll() ((void)0)
#define recorder_write(event) ((void)0)
#define recorder_finish() ((void)0)
#endif

#endif
