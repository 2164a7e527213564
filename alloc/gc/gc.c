/* KHEAP_GC: an incremental mark-and-sweep collector, on top of the heap's public calls.
 *
 * Marking uses three colours. A white object has not been reached, a grey one has been reached
 * but not yet traced, and a black one has been traced. No black object may refer to a white one,
 * so after a store into a black object, the write barrier turns that object grey again.
 *
 * New objects are white, and the roots are read again whenever no grey object is left. So marking
 * ends only when everything reachable is black. The sweep then drops the other objects (it runs
 * their `drop` callbacks), and frees the white ones. pacer.h decides how much work each call
 * does. */
#include "pacer.h"

enum colour {
    WHITE,
    WHITE_WEAK, /* reached by weak references only: to be dropped, but not freed */
    GREY,
    BLACK
};

/* The header in front of each object. The queues are linked through the headers, so marking needs
 * neither memory nor recursion. */
struct object {
    struct object *next, *next_grey;
    const kheap_gc_type_t *type; /* NULL once the object has been dropped */
    size_t size_and_colour;      /* (size << 2) | colour; the size includes this header */
};

_Static_assert(sizeof(struct object) % GRAIN == 0, "the header keeps the heap's alignment");

struct kheap_gc {
    kheap_t *heap;
    kheap_gc_phase_t phase;
    bool in_callback;
    kheap_gc_root_t *roots;
    struct object *objects, *unswept; /* every object is on one of these two lists */
    /* Objects from the barrier go on `grey_again` and are traced last, as they may be written
     * again. */
    struct object *grey, *grey_again;

    size_t count, bytes;
    uint64_t cycles;
    struct pacer pacer;

    kheap_gc_report_t *report;
    void *report_context;
    struct object *suspect; /* the object that find_missed_barriers is tracing, or NULL */
};

INLINE struct object *gc_object_of(void *object)
{
    return (struct object *)object - 1;
}

INLINE int64_t bytes_of(const struct object *object)
{
    return (int64_t)(object->size_and_colour >> 2);
}

INLINE enum colour colour_of(const struct object *object)
{
    return (enum colour)(object->size_and_colour & 3);
}

INLINE void paint(struct object *object, enum colour colour)
{
    object->size_and_colour = (object->size_and_colour & ~(size_t)3) | (size_t)colour;
}

static void push_grey(struct object **queue, struct object *object)
{
    paint(object, GREY);
    object->next_grey = *queue;
    *queue = object;
}

static void push_object(kheap_gc_t *gc, struct object *object)
{
    paint(object, WHITE);
    object->next = gc->objects;
    gc->objects = object;
}

/* ---- Marking ---- */

static void note_reached(kheap_gc_t *gc, struct object *object)
{
    if (colour_of(object) == WHITE)
        gc->pacer.work.marked += bytes_of(object);
    if (gc->suspect)
        gc->report(gc->report_context, gc->suspect + 1, gc->suspect->type, object + 1);
}

void kheap_gc_mark(kheap_gc_t *gc, void *object)
{
    if (!object || gc->phase != KHEAP_GC_MARKING || colour_of(gc_object_of(object)) >= GREY)
        return;
    struct object *header = gc_object_of(object);
    note_reached(gc, header);
    if (header->type && header->type->trace)
        push_grey(&gc->grey, header);
    else
        paint(header, BLACK);
}

void kheap_gc_mark_weak(kheap_gc_t *gc, kheap_gc_weak_t handle)
{
    if (!handle.target || gc->phase != KHEAP_GC_MARKING ||
        colour_of(gc_object_of(handle.target)) != WHITE)
        return;
    note_reached(gc, gc_object_of(handle.target));
    paint(gc_object_of(handle.target), WHITE_WEAK);
}

/* The credit for tracing the object is taken back, because the object has to be traced again. */
void kheap_gc_barrier(kheap_gc_t *gc, void *object)
{
    struct object *header = gc_object_of(object);
    if (gc->phase != KHEAP_GC_MARKING || colour_of(header) != BLACK || !header->type->trace)
        return;
    gc->pacer.work.traced -= bytes_of(header);
    push_grey(&gc->grey_again, header);
}

/* The checking mode traces every black object again. Any unmarked child that this finds was stored
 * without a barrier; note_reached reports it, and it is marked as usual. */
static void find_missed_barriers(kheap_gc_t *gc)
{
    for (gc->suspect = gc->objects; gc->suspect; gc->suspect = gc->suspect->next)
        if (colour_of(gc->suspect) == BLACK && gc->suspect->type && gc->suspect->type->trace)
            gc->suspect->type->trace(gc, gc->suspect + 1);
}

/* Traces one grey object. If there is none, reads the roots, and starts the sweep unless they lead
 * to new grey objects. */
static void mark_step(kheap_gc_t *gc)
{
    struct object **queue = gc->grey ? &gc->grey : &gc->grey_again, *object = *queue;
    if (object) {
        *queue = object->next_grey;
        paint(object, BLACK);
        gc->pacer.work.traced += bytes_of(object);
        object->type->trace(gc, object + 1);
        return;
    }
    for (kheap_gc_root_t *root = gc->roots; root; root = root->next)
        kheap_gc_mark(gc, root->object);
    if (!gc->grey && gc->report)
        find_missed_barriers(gc);
    if (gc->grey)
        return;
    gc->phase = KHEAP_GC_SWEEPING;
    gc->unswept = gc->objects;
    gc->objects = NULL;
}

/* ---- Sweeping ---- */

static void drop_object(kheap_gc_t *gc, struct object *object)
{
    const kheap_gc_type_t *type = object->type;
    if (!type)
        return;
    object->type = NULL;
    gc->pacer.work.dropped += bytes_of(object);
    if (type->drop)
        type->drop(object + 1);
}

static void free_object(kheap_gc_t *gc, struct object *object)
{
    gc->pacer.work.freed += bytes_of(object);
    gc->bytes -= (size_t)bytes_of(object);
    gc->count--;
    kheap_free(gc->heap, object);
}

static void sweep_step(kheap_gc_t *gc)
{
    struct object *object = gc->unswept;
    gc->unswept = object->next;
    if (colour_of(object) != BLACK)
        drop_object(gc, object);
    if (colour_of(object) == WHITE) {
        free_object(gc, object);
        return;
    }
    gc->pacer.work.kept += bytes_of(object);
    push_object(gc, object);
}

void *kheap_gc_upgrade(kheap_gc_t *gc, kheap_gc_weak_t handle)
{
    if (!handle.target || !gc_object_of(handle.target)->type)
        return NULL;
    bool doomed =
        gc->phase == KHEAP_GC_SWEEPING && colour_of(gc_object_of(handle.target)) == WHITE_WEAK;
    return doomed ? NULL : handle.target;
}

/* ---- Cycles ---- */

static int64_t debt_of(const kheap_gc_t *gc)
{
    return gc->count ? pacer_debt(&gc->pacer) : 0;
}

/* Works until the debt is paid or, with `to_the_end`, regardless of debt. Either way it stops once
 * a cycle has run from start to end in this call: that was a full collection, and leaves no debt.
 *
 * A sweep with nothing left is finished whatever the debt, or an arena with no objects would never
 * sleep. */
static void run_collector(kheap_gc_t *gc, bool to_the_end)
{
    if (gc->in_callback)
        return;
    gc->in_callback = true;
    bool started_here = false;
    for (;;) {
        if (gc->phase == KHEAP_GC_SWEEPING && !gc->unswept) {
            pacer_start_cycle(&gc->pacer, started_here ? 0 : debt_of(gc));
            gc->phase = KHEAP_GC_SLEEPING;
            gc->cycles++;
            if (started_here)
                break;
        }
        if (!to_the_end && !debt_of(gc))
            break;
        if (gc->phase == KHEAP_GC_SLEEPING) {
            gc->phase = KHEAP_GC_MARKING;
            started_here = true;
        }
        if (gc->phase == KHEAP_GC_MARKING)
            mark_step(gc);
        else
            sweep_step(gc);
    }
    gc->in_callback = false;
}

void kheap_gc_pay_debt(kheap_gc_t *gc)
{
    run_collector(gc, false);
}

void kheap_gc_collect(kheap_gc_t *gc)
{
    run_collector(gc, true);
}

/* ---- The arena ---- */

kheap_gc_t *kheap_gc_create(kheap_t *heap)
{
    kheap_gc_t *gc = kheap_alloc_for(heap, sizeof *gc, GRAIN, wrappers_caller());
    if (!gc)
        return NULL;
    *gc = (kheap_gc_t){.heap = heap, .pacer.pacing = KHEAP_GC_DEFAULT_PACING};
    pacer_start_cycle(&gc->pacer, 0);
    return gc;
}

static void discard_objects(kheap_gc_t *gc, struct object *list)
{
    for (struct object *next; list; list = next) {
        next = list->next;
        drop_object(gc, list);
        free_object(gc, list);
    }
}

void kheap_gc_destroy(kheap_gc_t *gc)
{
    if (!gc)
        return;
    gc->in_callback = true;
    while (gc->roots)
        kheap_gc_remove_root(gc->roots);
    discard_objects(gc, gc->objects);
    discard_objects(gc, gc->unswept);
    kheap_free(gc->heap, gc);
}

void *kheap_gc_alloc(kheap_gc_t *gc, const kheap_gc_type_t *type, size_t size)
{
    if (!type || gc->in_callback || size > SIZE_MAX / 4 - sizeof(struct object))
        return NULL;
    size += sizeof(struct object);
    struct object *object = kheap_alloc_for(gc->heap, size, GRAIN, wrappers_caller());
    if (!object)
        return NULL;
    __builtin_memset(object, 0, size);
    object->type = type;
    object->size_and_colour = size << 2;
    push_object(gc, object);
    gc->count++;
    gc->bytes += size;
    gc->pacer.work.allocated += bytes_of(object);
    return object + 1;
}

void kheap_gc_add_root(kheap_gc_t *gc, kheap_gc_root_t *root, void *object)
{
    *root = (kheap_gc_root_t){object, gc->roots, &gc->roots};
    if (root->next)
        root->next->link = &root->next;
    gc->roots = root;
}

/* Removing a root twice is harmless, and so is removing one after its arena has been destroyed. */
void kheap_gc_remove_root(kheap_gc_root_t *root)
{
    if (!root->link)
        return;
    *root->link = root->next;
    if (root->next)
        root->next->link = root->link;
    root->link = NULL;
}

const char *kheap_gc_set_pacing(kheap_gc_t *gc, const kheap_gc_pacing_t *pacing)
{
    const char *fault = pacing_fault(pacing);
    if (!fault)
        gc->pacer.pacing = *pacing;
    return fault;
}

void kheap_gc_adjust_debt(kheap_gc_t *gc, ptrdiff_t bytes)
{
    pacer_adjust(&gc->pacer, bytes);
}

void kheap_gc_check_barriers(kheap_gc_t *gc, kheap_gc_report_t *report, void *context)
{
    gc->report = report;
    gc->report_context = context;
}

void kheap_gc_metrics(const kheap_gc_t *gc, kheap_gc_metrics_t *out)
{
    const struct work *work = &gc->pacer.work;
    *out = (kheap_gc_metrics_t){
        .phase = gc->phase,
        .objects = gc->count,
        .bytes = gc->bytes,
        .cycles = gc->cycles,
        .debt = ((uint64_t)debt_of(gc) + KHEAP_GC_ONE - 1) / KHEAP_GC_ONE,
        .marked = (uint64_t)work->marked,
        .traced = (uint64_t)work->traced,
        .kept = (uint64_t)work->kept,
        .dropped = (uint64_t)work->dropped,
        .freed = (uint64_t)work->freed,
    };
}
