/* The sweep: looking for memory that can go back to the page allocator, a bounded step at a time.
 *
 * Bytes that could go back are called *spare*. They are fewer than the free bytes, because only
 * whole grants can go (or whole pages, with `release_pages`). A step takes them from three places,
 * in this order:
 *
 *   1. idle page blocks, which need no search;
 *   2. the *latest* stretch, the one that the latest call freed into or allocated from;
 *   3. the other large free stretches, going on from where the step before stopped.
 *
 * It *looks* at a stretch to find its spare bytes, and cuts out as many as are wanted (see cut.h).
 * A stretch that it leaves gets a *note* of its spare bytes (see backends/sweep.h), so the heap
 * knows how much is spare without looking again. core_sweep, at the end of this file, is the
 * step. */
#ifndef KHEAP_CORE_SWEEP_H
#define KHEAP_CORE_SWEEP_H

#include "cut.h"

/* A step's work is counted in looks at a stretch. Both a look and a cut go through a bitmap of
 * grant boundaries, so each costs one more for every BYTES_PER_LOOK of the stretch or the
 * region. */
#define LOOKS_PER_STEP 18
#define LOOKS_PER_CUT 5
#define BYTES_PER_LOOK ((size_t)16 << 20)

/* A heap with a margin keeps up to an eighth of itself spare, if that is more than the margin. */
#define MARGIN_SHARE 8

/* What a caller wants to give back, and what has been cut out for it so far. */
struct release_plan {
    size_t margin;                 /* if not 0, it wants all that is spare beyond this many bytes */
    size_t wanted;                 /* otherwise, it wants at least this many bytes */
    bool whole_regions;            /* of the regions, it takes only those that can go whole */
    size_t bytes;                  /* cut out so far */
    struct surplus_piece *surplus; /* the memory that has been cut out */
};

/* How many more bytes the plan wants cut out, if the heap has `spare` bytes that could go. */
COLD static size_t release_demand(struct core *core, const struct release_plan *plan, size_t spare)
{
    size_t share = core_total(core) / MARGIN_SHARE;
    if (!plan->margin)
        return plan->wanted - min_size(plan->bytes, plan->wanted);
    if (spare <= max_size(plan->margin, share))
        return 0;
    /* The share shrinks with the heap, so to get down to it takes 8/7 of what lies above it now. */
    size_t beyond_share = (spare - share) / (MARGIN_SHARE - 1) * MARGIN_SHARE;
    size_t excess = min_size(spare - plan->margin, beyond_share);
    /* Taking a little more than the excess keeps the next few frees from calling the hook. */
    return excess + (spare - excess) / MARGIN_SHARE;
}

/* What one look has found. */
struct sweep_look {
    struct region_cut cut; /* what could be cut out of the stretch */
    size_t demand;         /* how many bytes of the cut are wanted; 0 to leave it */
    size_t work;           /* what the look has cost */
};

HELPER size_t look_spare_bytes(const struct sweep_look *look)
{
    return look->cut.to - look->cut.from;
}

/* Looks at a stretch, which may be empty. `spare_elsewhere` counts the rest of the heap. */
COLD static void core_look_at(struct core *core, const struct release_plan *plan,
                              struct heap_stretch stretch, size_t spare_elsewhere,
                              struct sweep_look *look)
{
    size_t spare = stretch.start ? core_plan_cut(core, stretch, &look->cut) : 0;
    look->work = 1 + stretch.size / BYTES_PER_LOOK;
    look->demand = 0;
    if (!spare)
        look->cut.from = look->cut.to = 0;
    else if (!plan->whole_regions)
        look->demand = release_demand(core, plan, spare_elsewhere + spare);
    else if (spare == look->cut.record->size)
        look->demand = spare;
}

#if BACKEND_SWEEPS

/* ---- A back end that keeps the sweep's place and its notes ---- */

#define core_noted_bytes(core) backend_spare_bytes(&(core)->backend)
#define core_latest_stretch(core) backend_latest_stretch(&(core)->backend)
#define core_restart_sweep(core) backend_restart_sweep(&(core)->backend)
#define core_is_sweeping(core) backend_is_sweeping(&(core)->backend)

/* Whether a sweep might find what the last one did not. */
HELPER bool core_has_news(struct core *core, const struct release_plan *plan)
{
    return core_is_sweeping(core) || core_latest_stretch(core).start ||
           release_demand(core, plan, core->page_blocks.idle_bytes + core_noted_bytes(core));
}

/* Looks at the sweep's next stretch, or returns false at the sweep's end. `unnoted` is the bytes
 * that are known to be spare outside the stretches that have a note. */
COLD static bool core_look_further(struct core *core, const struct release_plan *plan,
                                   size_t unnoted, struct sweep_look *look)
{
    /* Stretches that have a note are worth a second look only if there is something to cut. */
    bool thorough = release_demand(core, plan, unnoted + core_noted_bytes(core)) != 0;
    struct heap_stretch stretch = backend_next_stretch(&core->backend, thorough);
    if (!stretch.start)
        return false;
    core_look_at(core, plan, stretch, unnoted + core_noted_bytes(core), look);
    if (!look->demand)
        backend_pass_stretch(&core->backend, stretch.start, look_spare_bytes(look));
    return true;
}

#else

/* ---- Any other back end ---- */

/* Such a back end keeps no notes of spare bytes, so all of its free bytes count as spare. */
#define core_noted_bytes(core) backend_free_bytes(&(core)->backend)
#define core_restart_sweep(core) ((core)->swept_from = 0)
#define core_is_sweeping(core) ((core)->swept_from != 0)
#define core_has_news(core, plan) true

struct stretch_search {
    struct walk walk;
    struct core *core;
    struct heap_stretch found;
};

/* A visitor that remembers the first free stretch in which a cut can be made. */
COLD HELPER void note_if_spare(struct walk *walk, char *start, size_t size, bool live)
{
    (void)live;
    struct stretch_search *search = CONTAINER_OF(walk, struct stretch_search, walk);
    struct heap_stretch stretch = {start, size};
    if (!search->found.start && size >= PAGE / 2 &&
        core_plan_cut(search->core, stretch, &(struct region_cut){0}))
        search->found = stretch;
}

/* Stands in for the latest stretch with any stretch that has spare bytes. A back end that reshapes
 * its regions has all of its free stretches searched for one, which takes unbounded time. Any other
 * offers none. */
COLD static struct heap_stretch core_latest_stretch(struct core *core)
{
    struct stretch_search search = {.walk.visit = note_if_spare, .core = core};
    backend_visit_free(&core->backend, PAGE / 2, &search.walk);
    return search.found;
}

/* Looks at the next region, from the highest down, or returns false at the sweep's end. Nothing is
 * known of the region's free memory, so the cut covers all of its grants, and backend_shrink
 * decides. This is only for a back end that does not reshape its regions; core_latest_stretch finds
 * everything in one that does. */
COLD static bool core_look_further(struct core *core, const struct release_plan *plan,
                                   size_t unnoted, struct sweep_look *look)
{
    struct region_record *record = regions_down_from(core_regions(core), core->swept_from - 1);
    if (!record || BACKEND_RESHAPES) {
        core->swept_from = 0;
        return false;
    }
    core->swept_from = (uintptr_t)record->base;
    *look = (struct sweep_look){.work = 1};
    bool has_grants = record->kept < record->size;
    if (has_grants && !page_block_of(record) && !core_is_held_down(core, record)) {
        look->cut = (struct region_cut){record, NULL, record->kept, record->size};
        look->demand = release_demand(core, plan, unnoted + core_noted_bytes(core));
    }
    return true;
}

#endif

/* Makes one step of the sweep, and adds what it cuts out to the plan's surplus. Returns true if it
 * stopped because its time was up, and false if the plan is met or there is no more to be had for
 * now. */
COLD static bool core_sweep(struct core *core, struct release_plan *plan)
{
    size_t in_latest = 0; /* the spare bytes of the latest stretch, which never has a note */
    bool knows_latest = false;
    for (size_t work = 0; work < LOOKS_PER_STEP;) {
        size_t idle = core->page_blocks.idle_bytes, before = plan->bytes;
        bool is_wanted = release_demand(core, plan, idle + in_latest + core_noted_bytes(core)) != 0;
        /* With a margin the sweep goes on regardless, as it may find more that is spare. */
        if (!is_wanted && !plan->margin)
            return false;

        struct sweep_look look = {.work = 1};
        if (is_wanted && core_cut_page_block(core, &plan->surplus, &plan->bytes)) {
            bool became_region = plan->bytes == before; /* which takes a whole step's time */
            look.work = became_region ? LOOKS_PER_STEP : 0;
        } else if (!knows_latest) {
            core_look_at(core, plan, core_latest_stretch(core), idle + core_noted_bytes(core),
                         &look);
            in_latest = look_spare_bytes(&look);
            knows_latest = true;
            look.work = 1; /* every step looks here first, so this must never use the step up */
        } else if (!core_look_further(core, plan, idle + in_latest, &look)) {
            core->sweeps++;
            return false;
        }

        if (look.demand) {
            look.work += look.cut.record->size / BYTES_PER_LOOK;
            plan->bytes += core_make_cut(core, &look.cut, look.demand, &plan->surplus);
            if (plan->bytes == before && look.cut.stretch)
                return false; /* the back end has refused, and would do so again and again */
        }
        work += look.work;
        if (plan->bytes != before) { /* a cut changes the latest stretch, so look at that again */
            work += LOOKS_PER_CUT;
            in_latest = 0;
            knows_latest = false;
        }
    }
    return true;
}

#endif
