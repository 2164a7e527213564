/* KHEAP_EVENTS: what happened, and when?
 *
 * The heap records each allocation, realloc and free as an event. Each CPU writes its events to a
 * ring buffer of its own (see `event_capacity` and `clock` in kheap.h), which you drain. A CPU
 * never waits: when its ring is full, it drops the new event and counts it.
 *
 * All sizes here are the bytes that were asked for. */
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
    KHEAP_EVENT_HAND_OVER,  /* kheap_scope_adopt moved the block; `scope` is its new scope */
    KHEAP_EVENT_SUSPICIOUS, /* a free that matches no allocation; never left out by sampling */
} kheap_event_kind_t;

typedef struct {
    uint64_t time;   /* from the config's `clock` */
    uint64_t scope;  /* the block's kheap_scope_t; 0 without KHEAP_SCOPES */
    size_t sequence; /* orders the events of all rings; a dropped event leaves a gap */
    void *address;
    void *previous; /* the address before a realloc; otherwise the same as `address` */
    size_t size;
    uint16_t site; /* the block's site; 0 without KHEAP_SITES */
    uint16_t cpu;
    uint8_t kind; /* a kheap_event_kind_t */
} kheap_event_t;

typedef struct {
    size_t allocs, frees, reallocs, suspicious;
    size_t bytes, peak; /* the bytes that are live now, and the most that have been */
    size_t dropped;     /* events that found their ring full */
} kheap_event_totals_t;

typedef struct {
    void *address;
    size_t size;
    uint64_t scope;
    uint16_t site;
} kheap_live_block_t;

/* From now on, records events for only one new block in every `period`, including all that later
 * happens to that block. A period of 1, the default, records every block, and 0 records none. The
 * chosen blocks are evenly spread, but follow no short cycle. */
void kheap_events_sample(kheap_t *heap, size_t period);

/* Moves up to `capacity` events out of a CPU's ring, oldest first, and returns how many it moved.
 * Any hart may drain a ring while its CPU writes to it. Returns 0 while another call is draining
 * the same ring. */
size_t kheap_events_drain(kheap_t *heap, unsigned cpu, kheap_event_t *out, size_t capacity);

/* The totals are exact, whichever events were left out by sampling or dropped. */
void kheap_events_totals(kheap_t *heap, kheap_event_totals_t *out);

/* Writes up to `capacity` live blocks to `out`, in order of address and whether sampled or not. The
 * heap is locked meanwhile. Returns the number of live blocks, which may be more than
 * `capacity`. */
size_t kheap_events_snapshot(kheap_t *heap, kheap_live_block_t *out, size_t capacity);

#ifdef __cplusplus
}
#endif
#endif
