/* KHEAP_GC: an incremental, precise, non-moving mark-and-sweep collector. You allocate objects in
 * an arena, and the collector frees those that no root leads to. It uses only the calls of kheap.h.
 * docs/collector.md has an example.
 *
 * The rules:
 *   - One caller at a time may use an arena.
 *   - Objects are collected only inside kheap_gc_pay_debt and kheap_gc_collect, so plain pointers
 *     are safe between those calls. Whatever is to survive one must be reachable from a root.
 *   - After you store a reference in an object, even a weak one, call kheap_gc_barrier on that
 *     object.
 *   - An object is traced in one step, so split very large arrays to keep pauses short.
 *
 * All counts of bytes include each object's header of four words. */
#ifndef KHEAP_GC_H
#define KHEAP_GC_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef struct kheap_gc kheap_gc_t;

/* Describes one type of object. Inside its callbacks, the arena neither allocates nor collects. */
typedef struct {
    const char *name;

    /* Calls kheap_gc_mark or kheap_gc_mark_weak for each reference in the object. A type that holds
     * no references may leave this NULL. */
    void (*trace)(kheap_gc_t *gc, void *object);

    /* The destructor, which may be NULL, runs once when the object has died. The objects that the
     * dead one refers to may be gone already. */
    void (*drop)(void *object);
} kheap_gc_type_t;

/* A root keeps `object` alive, and lives in the caller's memory. `object` may be NULL, and may be
 * changed without a barrier. */
typedef struct kheap_gc_root {
    void *object;
    struct kheap_gc_root *next, **link; /* private */
} kheap_gc_root_t;

/* A weak reference does not keep its target alive. It is a field of an object, whose `trace` must
 * report it. Set `target` directly, but read it through kheap_gc_upgrade. */
typedef struct {
    void *target;
} kheap_gc_weak_t;

/* Pacing decides how much work kheap_gc_pay_debt does. The rule is that of the Rust crate gc-arena
 * 0.6. Factors are in thousandths, so KHEAP_GC_ONE stands for 1.
 *
 * A cycle marks what is reachable, and then sweeps the rest away. After a cycle the arena sleeps
 * until it has allocated max(bytes kept * sleep_factor, min_sleep) bytes. Each byte that it
 * allocates beyond that is a debit. Each byte that is marked, traced, kept, dropped or freed is a
 * credit, multiplied by the factor for that work. The debt is the debits less the credits. It is
 * never below 0, and is 0 in an arena with no objects. Debt carries over to the next cycle, unless
 * a whole cycle ran in one call.
 *
 * A live object is marked, traced and kept. A dead one is dropped and freed. One that only weak
 * references reach is marked, dropped and kept, and is freed when no such reference is left. The
 * collector keeps up only if, for each of these three cases, the factors add up to less than 1. */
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
    uint64_t cycles;                               /* finished cycles */
    uint64_t debt;                                 /* in bytes, rounded up */
    uint64_t marked, traced, kept, dropped, freed; /* bytes, in this cycle */
} kheap_gc_metrics_t;

/* Returns an arena with the default pacing, or NULL if the heap has no room. A new arena sleeps
 * until it has allocated `min_sleep` bytes. */
kheap_gc_t *kheap_gc_create(kheap_t *heap);

/* Drops every object that has not been dropped, and frees all objects and the arena. Does nothing
 * for NULL. */
void kheap_gc_destroy(kheap_gc_t *gc);

/* Returns a cleared object, aligned to 16, or NULL. `type` must outlive the object. An allocation
 * never collects: after a NULL, call kheap_gc_collect where that is safe, and try again. */
void *kheap_gc_alloc(kheap_gc_t *gc, const kheap_gc_type_t *type, size_t size);

/* Each cycle reads all roots in one step, so put large numbers of references in objects. */
void kheap_gc_add_root(kheap_gc_t *gc, kheap_gc_root_t *root, void *object);
void kheap_gc_remove_root(kheap_gc_root_t *root);

/* Tells the collector that a reference has been stored in `object`. */
void kheap_gc_barrier(kheap_gc_t *gc, void *object);

/* A type's `trace` reports each reference with one of these calls. A reference may be NULL. */
void kheap_gc_mark(kheap_gc_t *gc, void *object);
void kheap_gc_mark_weak(kheap_gc_t *gc, kheap_gc_weak_t handle);

/* Returns the target of a weak reference. Returns NULL once the target has been dropped, or the
 * sweep under way is sure to drop it. */
void *kheap_gc_upgrade(kheap_gc_t *gc, kheap_gc_weak_t handle);

/* Collects until there is no debt, or until one whole cycle has run. Collecting needs no memory. */
void kheap_gc_pay_debt(kheap_gc_t *gc);

/* Finishes any cycle under way and runs a whole one, so all that is unreachable now is dropped. */
void kheap_gc_collect(kheap_gc_t *gc);

/* Changes the pacing, and returns NULL. The sleep settings apply from the next cycle, and the
 * others at once. If the collector could not keep up at this pacing, nothing changes, and the
 * result is a message that says why. */
const char *kheap_gc_set_pacing(kheap_gc_t *gc, const kheap_gc_pacing_t *pacing);

/* Adds `bytes`, which may be negative, to this cycle's debt. Use it to account for memory that
 * objects hold outside the arena. */
void kheap_gc_adjust_debt(kheap_gc_t *gc, ptrdiff_t bytes);

void kheap_gc_metrics(const kheap_gc_t *gc, kheap_gc_metrics_t *out);

/* kheap_gc_check_barriers turns on a search for missed barriers, or turns it off if `report` is
 * NULL. Before each sweep, every marked object is then traced again, in one pause. An object that
 * refers to an unmarked `child` has missed a barrier. It goes to `report`, and the child is
 * saved. */
typedef void kheap_gc_report_t(void *context, void *object, const kheap_gc_type_t *type,
                               void *child);
void kheap_gc_check_barriers(kheap_gc_t *gc, kheap_gc_report_t *report, void *context);

#ifdef __cplusplus
}
#endif
#endif
