/* KHEAP_GC: an arena of objects that an incremental, precise, non-moving mark-and-sweep collector
 * frees. It uses only the calls of kheap.h. One caller at a time may use an arena.
 *
 * Objects are collected only inside kheap_gc_pay_debt and kheap_gc_collect, so between those calls
 * plain pointers are safe. Across them, whatever is to live must be reachable from a root. After
 * storing a reference in an object, weak ones too, call kheap_gc_barrier on that object.
 *
 * Bytes include each object's header of four words. One object is traced in one step, so split very
 * large arrays. */
#ifndef KHEAP_GC_H
#define KHEAP_GC_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct kheap_gc kheap_gc_t;

/* Inside a callback the arena neither allocates nor collects. */
typedef struct {
    const char *name;

    /* Calls kheap_gc_mark or kheap_gc_mark_weak for each reference. NULL if there are none. */
    void (*trace)(kheap_gc_t *gc, void *object);

    /* Runs once, when the object has died; may be NULL. What it refers to may be gone already. */
    void (*drop)(void *object);
} kheap_gc_type_t;

/* Lives in the caller's memory. `object` may be NULL, and may be changed without a barrier. */
typedef struct kheap_gc_root {
    void *object;
    struct kheap_gc_root *next, **link; /* private */
} kheap_gc_root_t;

/* A field of an object, which its `trace` must report. Set `target`; read by kheap_gc_upgrade. */
typedef struct {
    void *target;
} kheap_gc_weak_t;

/* The pacing is that of the Rust crate gc-arena 0.6, with factors in thousandths.
 *
 * After a cycle the arena sleeps until it has allocated max(bytes kept * sleep, min_sleep). What it
 * allocates beyond that is a debit, and each byte marked, traced, kept, dropped or freed a credit,
 * at its factor. The debt is their difference: never below 0, and 0 with no objects. It carries
 * over, unless a whole cycle ran in one call. An object that only weak references reach is marked,
 * dropped and kept, and freed when none is left.
 *
 * The collector keeps up only if mark + trace + keep, drop + free, and mark + drop + keep are each
 * below 1. */
#define KHEAP_GC_ONE 1000u

typedef struct {
    uint32_t sleep_factor; /* at most 1000 * KHEAP_GC_ONE */
    size_t min_sleep;
    uint32_t mark_factor, trace_factor, keep_factor, drop_factor, free_factor;
} kheap_gc_pacing_t;

/* clang-format off */
#define KHEAP_GC_DEFAULT_PACING {500, 4096, 100, 400, 50, 200, 300}
#define KHEAP_GC_STOP_THE_WORLD {1000, 4096, 0, 0, 0, 0, 0}
/* clang-format on */

typedef enum { KHEAP_GC_SLEEPING, KHEAP_GC_MARKING, KHEAP_GC_SWEEPING } kheap_gc_phase_t;

typedef struct {
    kheap_gc_phase_t phase;
    size_t objects, bytes;
    uint64_t cycles;                               /* finished */
    uint64_t debt;                                 /* bytes, rounded up */
    uint64_t marked, traced, kept, dropped, freed; /* bytes, in this cycle */
} kheap_gc_metrics_t;

/* An arena with the default pacing, asleep for its min_sleep; NULL if the heap has no room. */
kheap_gc_t *kheap_gc_create(kheap_t *heap);

/* Drops every object that has not been dropped, and frees them all and the arena. NULL is fine. */
void kheap_gc_destroy(kheap_gc_t *gc);

/* A cleared object, aligned to 16, or NULL. `type` must outlive it. This never collects: after a
 * NULL, call kheap_gc_collect where that is safe and try again. */
void *kheap_gc_alloc(kheap_gc_t *gc, const kheap_gc_type_t *type, size_t size);

/* Each cycle reads all roots in one step, so put large numbers of references in objects. */
void kheap_gc_add_root(kheap_gc_t *gc, kheap_gc_root_t *root, void *object);
void kheap_gc_remove_root(kheap_gc_root_t *root);

void kheap_gc_barrier(kheap_gc_t *gc, void *object);

/* For `trace`. NULL is fine. */
void kheap_gc_mark(kheap_gc_t *gc, void *object);
void kheap_gc_mark_weak(kheap_gc_t *gc, kheap_gc_weak_t handle);

/* The target, or NULL once it has been dropped or the sweep under way is sure to drop it. */
void *kheap_gc_upgrade(kheap_gc_t *gc, kheap_gc_weak_t handle);

/* Works until there is no debt, or until it has run one whole cycle. It needs no memory. */
void kheap_gc_pay_debt(kheap_gc_t *gc);

/* Finishes any cycle under way and runs a whole one: all that is unreachable now is dropped. */
void kheap_gc_collect(kheap_gc_t *gc);

/* Returns NULL, or, with nothing changed, why the collector could not keep up at this pacing. The
 * sleep settings apply from the next cycle, the others at once. */
const char *kheap_gc_set_pacing(kheap_gc_t *gc, const kheap_gc_pacing_t *pacing);

/* Adds to this cycle's artificial debt, for memory held outside the arena. May be negative. */
void kheap_gc_adjust_debt(kheap_gc_t *gc, ptrdiff_t bytes);

void kheap_gc_metrics(const kheap_gc_t *gc, kheap_gc_metrics_t *out);

/* The checking mode; NULL turns it off. Before each sweep every marked object is traced again, in
 * one pause. One that refers to an unmarked `child` has missed a barrier: it is reported, and the
 * child is saved. */
typedef void kheap_gc_report_t(void *context, void *object, const kheap_gc_type_t *type,
                               void *child);
void kheap_gc_check_barriers(kheap_gc_t *gc, kheap_gc_report_t *report, void *context);

#ifdef __cplusplus
}
#endif
#endif
