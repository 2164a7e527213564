/* The state of KHEAP_EVENTS. Each CPU writes events to a ring of its own, and one hart at a time
 * drains that ring, so neither side needs a lock. `written` and `read` only ever count up; their
 * difference is the number of events that are waiting. */
#ifndef KHEAP_OBSERVE_RING_H
#define KHEAP_OBSERVE_RING_H

#include "../include/kheap_events.h"
#include "../sync/shared.h"

struct event_ring {
    /* These fields are written by the ring's own CPU, with interrupts off. */
    _Alignas(CACHE_LINE) shared_t written;
    shared_t dropped;
    kheap_event_t *slot;

    /* These fields are written by whichever hart has set `draining`. */
    _Alignas(CACHE_LINE) shared_t read;
    shared_t draining;
};

struct events {
    size_t mask;   /* a ring's capacity, less 1 */
    shared_t skip; /* the share of blocks not to sample, out of SIZE_MAX */
    uint64_t (*clock)(void *context);
    void *context;
    _Alignas(CACHE_LINE) shared_t sequence;
    shared_t draws, allocs, frees, reallocs, suspicious;
    shared_t logged_total; /* the heap's size as the event log knows it; 0 before it has begun */
    shared_t logged_sum;   /* the checksum of the lines written to the event log */
    struct event_ring ring[CPU_COUNT];
};

#endif
