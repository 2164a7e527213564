#include "recorder.h"

#if RECORDER
#include <kheap_scopes.h>
#include <kheap_sites.h>
#include <stdatomic.h>

#include "arch.h"
#include "console.h"
#include "heap.h"
#include "options.h"

#define SCOPES ((size_t)64)
#define SITES ((size_t)256)
#define EVENTS ((size_t)256)
#define CPUS (KHEAP_SMP ? KHEAP_MAX_CPUS : 1)
#define TABLE_BYTES (SCOPES * 256 + SITES * 160 + CPUS * EVENTS * sizeof(kheap_event_t))

static bool recording;
static kheap_t *heap;

/* What the log has been told. Telling it twice does no harm. */
static _Atomic uint64_t told_scope[SCOPES + 1];
static atomic_uint told_site[SITES];
static atomic_size_t told_reserved;

void recorder_init(uint64_t timebase)
{
    recording = option_number("record", 0, 0, 1);
    if (recording)
        print("@kheap1 begin %lx;\n", timebase);
}

static uint64_t read_clock(void *context)
{
    (void)context;
    return time_now();
}

size_t recorder_configure(kheap_config_t *config)
{
    config->scope_capacity = SCOPES;
    config->site_capacity = SITES;
    config->event_capacity = EVENTS;
    config->clock = read_clock;
    return TABLE_BYTES / KHEAP_PAGE_SIZE * KHEAP_PAGE_SIZE + KHEAP_PAGE_SIZE;
}

void recorder_start(kheap_t *started)
{
    heap = started;
}

static void tell_scope(kheap_scope_t scope)
{
    kheap_scope_info_t info;
    while (scope != KHEAP_NO_SCOPE &&
           atomic_exchange(&told_scope[(uint32_t)scope % (SCOPES + 1)], scope) != scope &&
           kheap_scope_read(heap, scope, &info)) {
        for (char *c = info.name; *c; c++)
            if ((unsigned char)*c < ' ')
                *c = '?';
        print("@kheap1 scope %lx %lx %s;\n", scope, info.parent, info.name);
        scope = info.parent;
    }
}

static void tell_site(unsigned number)
{
    kheap_site_t site;
    if (atomic_exchange(&told_site[number], true) || !kheap_site_read(heap, number, &site))
        return;
    for (size_t depth = 0; depth < site.depth; depth++)
        print("@kheap1 frame %x %zx %lx;\n", number, depth, (uintptr_t)site.frame[depth]);
}

void recorder_write(const kheap_event_t *event)
{
    if (!recording)
        return;
    tell_scope(event->scope);
    tell_site(event->site);
    size_t reserved = heap_granted();
    if (atomic_exchange(&told_reserved, reserved) != reserved)
        print("@kheap1 reserved %zx %zx;\n", event->sequence, reserved);
    print("@kheap1 event %zx %x %lx %x %lx %x %lx %lx %zx;\n", event->sequence, event->kind,
          event->time, event->cpu, event->scope, event->site, (uintptr_t)event->address,
          (uintptr_t)event->previous, event->size);
}

static void drain(unsigned cpu)
{
    for (kheap_event_t event; recording && kheap_events_drain(heap, cpu, &event, 1);)
        recorder_write(&event);
}

void recorder_poll(void)
{
    drain(kheap_port_cpu());
}

void recorder_finish(void)
{
    if (!recording)
        return;
    for (unsigned cpu = 0; cpu < CPUS; cpu++)
        drain(cpu);
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    print("@kheap1 end %zx %zx %zx %zx %zx %zx %zx;\n", totals.allocs, totals.frees,
          totals.reallocs, totals.suspicious, totals.bytes, totals.peak, totals.dropped);
}
#endif
