/* KHEAP_EVENTS: what happened, and when?
 *
 * Each CPU writes events to a ring of its own (see `event_capacity` and `clock`), and never waits:
 * a full ring drops the new event and counts it. The totals are exact whatever is sampled or
 * dropped. Bytes are those asked for. */
#ifndef KHEAP_EVENTS_H
#define KHEAP_EVENTS_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef enum {
    KHEAP_EVENT_ALLOC,
    KHEAP_EVENT_FREE,
    KHEAP_EVENT_REALLOC,
    KHEAP_EVENT_HAND_OVER,  /* `scope` is the new one */
    KHEAP_EVENT_SUSPICIOUS, /* a free that matches no allocation; never left out by sampling */
} kheap_event_kind_t;

typedef struct {
    uint64_t time;
    uint64_t scope;  /* the block's kheap_scope_t; 0 without KHEAP_SCOPES */
    size_t sequence; /* orders the events of all rings; a dropped event leaves a gap */
    void *address;
    void *previous; /* the address before a realloc; otherwise the same as `address` */
    size_t size;
    uint16_t site; /* the block's; 0 without KHEAP_SITES */
    uint16_t cpu;
    uint8_t kind; /* a kheap_event_kind_t */
} kheap_event_t;

typedef struct {
    size_t allocs, frees, reallocs, suspicious;
    size_t bytes, peak; /* live now, and at most */
    size_t dropped;
} kheap_event_totals_t;

typedef struct {
    void *address;
    size_t size;
    uint64_t scope;
    uint16_t site;
} kheap_live_block_t;

/* From now on, records one new block in `period`, with all that later happens to it. 1, the
 * default, is every block, and 0 none. The choice is even, but follows no short cycle. */
void kheap_events_sample(kheap_t *heap, size_t period);

/* Moves up to `capacity` events out of a CPU's ring, oldest first, and returns how many. Any hart
 * may call it while that CPU writes. It gives 0 while another call is draining the same ring. */
size_t kheap_events_drain(kheap_t *heap, unsigned cpu, kheap_event_t *out, size_t capacity);

void kheap_events_totals(kheap_t *heap, kheap_event_totals_t *out);

/* Lists the live blocks by address, sampled or not, with the heap locked. Returns how many there
 * are, which may be more than the `capacity` that were written. */
size_t kheap_events_snapshot(kheap_t *heap, kheap_live_block_t *out, size_t capacity);

#ifdef __cplusplus
}
#endif
#endif
