/* When the boot argument `record` is 1, the recorder writes the heap's events to the console, and a
 * dump of the heap at the end. It needs all three observers (scopes, sites and events); without
 * them these calls compile to nothing. */
#ifndef RECORDER_H
#define RECORDER_H

#include <kheap_log.h>

#if KHEAP_SCOPES && KHEAP_SITES && KHEAP_EVENTS
#define RECORDER 1

void recorder_init(uint64_t timebase);

/* Sizes the observers' tables, and returns the bytes that they need. */
size_t recorder_configure(kheap_config_t *config);
void recorder_start(kheap_t *heap);

/* Drains the CPUs' event rings to the console. A workload must call this at least once in every 256
 * events, or a ring overflows. It must also call it before closing a scope, whose name is then
 * lost. */
void recorder_poll(void);

/* Writes one event, for a workload that drains the rings itself. */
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
