/* The event log: events drained from the rings, written as text for kheap-report. docs/formats.md
 * describes the records.
 *
 * An event names its scope and its site by number, so each of those is described once, before its
 * first event. Two harts may both write that description, which does no harm. */
#include "fields.h"

#define EVENTS_AT_A_TIME 4

/* No heap has a total of 1 byte, so this value means that the log has begun but has no
 * total yet. */
#define TOTAL_NOT_LOGGED 1

/* Starts a record with its numbers. The caller may add more, and must end the line. */
static void log_numbers(struct log_line *line, const char *record, const uint64_t *numbers,
                        size_t count)
{
    line_start(line, "@kheap1 ");
    line_text(line, record);
    for (size_t i = 0; i < count; i++) {
        line_char(line, ' ');
        line_hex(line, numbers[i]);
    }
}

#define log_record(line, record, ...)                                                              \
    (log_numbers(line, record, (const uint64_t[]){__VA_ARGS__},                                    \
                 sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t)),                      \
     line_end(line))

/* Stores `value` in *logged. Returns true if that changed it, in which case the caller must write
 * the new value to the log. */
static bool update_logged(shared_t *logged, size_t value)
{
    bool differs = shared_load(logged, relaxed) != value;
    if (differs)
        shared_store(logged, value, relaxed);
    return differs;
}

#if KHEAP_SCOPES
static void log_scope(kheap_t *heap, struct log_line *line, kheap_scope_t scope)
{
    struct scope *table = observers_of(heap)->scopes.table;
    kheap_scope_info_t info;
    for (; scope != KHEAP_NO_SCOPE; scope = info.parent) {
        if (!update_logged(&table[(uint32_t)scope].logged, (size_t)(scope >> 32)) ||
            !kheap_scope_read(heap, scope, &info))
            return;
        log_numbers(line, "scope", (const uint64_t[]){scope, info.parent}, 2);
        line_char(line, ' ');
        line_text(line, info.name);
        line_end(line);
    }
}
#else
#define log_scope(heap, line, scope) ((void)0)
#endif

#if KHEAP_SITES
static void log_site(kheap_t *heap, struct log_line *line, unsigned number)
{
    kheap_site_t site;
    if (!update_logged(&observers_of(heap)->sites.table[number].logged, true) ||
        !kheap_site_read(heap, number, &site))
        return;
    for (size_t depth = 0; depth < site.depth; depth++)
        log_record(line, "frame", number, depth, (uintptr_t)site.frame[depth]);
}
#else
#define log_site(heap, line, number) ((void)0)
#endif

/* Call this only after the lines have been written, so that no checksum counts a line that is still
 * to come. */
static void add_to_log_sum(kheap_t *heap, const struct log_line *line)
{
    uintptr_t section = section_enter();
    shared_add(&observers_of(heap)->events.logged_sum, line->sum, relaxed);
    section_leave(section);
}

/* Makes a new log describe every scope and site again, and start its checksum from 0. */
static void log_reset(struct observers *observers)
{
#if KHEAP_SCOPES
    for (size_t index = 0; index < observers->scopes.capacity; index++)
        shared_store(&observers->scopes.table[index].logged, 0, relaxed);
#endif
#if KHEAP_SITES
    for (size_t index = 0; index <= observers->sites.mask; index++)
        shared_store(&observers->sites.table[index].logged, false, relaxed);
#endif
    shared_store(&observers->events.logged_total, TOTAL_NOT_LOGGED, relaxed);
    shared_store(&observers->events.logged_sum, 0, relaxed);
}

void kheap_log_begin(kheap_t *heap, uint64_t ticks_a_second, kheap_write_t *write, void *context)
{
    struct log_line line = {.write = write, .context = context};
    log_reset(observers_of(heap));
    log_record(&line, "begin", ticks_a_second);
    write_program(&line, 0);
    add_to_log_sum(heap, &line);
}

void kheap_log_drained(kheap_t *heap, const kheap_event_t *events, size_t count,
                       kheap_write_t *write, void *context)
{
    shared_t *logged_total = &observers_of(heap)->events.logged_total;
    if (!shared_load(logged_total, relaxed))
        kheap_log_begin(heap, 0, write, context);
    if (!count)
        return;

    struct log_line line = {.write = write, .context = context};
    kheap_usage_t usage;
    kheap_usage(heap, &usage);
    if (update_logged(logged_total, usage.total))
        log_record(&line, "reserved", events->sequence, usage.total);
    for (const kheap_event_t *event = events; event < events + count; event++) {
        log_scope(heap, &line, event->scope);
        log_site(heap, &line, event->site);
        log_record(&line, "event", event->sequence, event->kind, event->time, event->cpu,
                   event->scope, event->site, (uintptr_t)event->address, (uintptr_t)event->previous,
                   event->size);
    }
    add_to_log_sum(heap, &line);
}

/* Each CPU's ring is drained of at most its capacity, because `write` may keep making
 * new events. */
size_t kheap_log_events(kheap_t *heap, kheap_write_t *write, void *context)
{
    size_t logged = 0;
    for (unsigned cpu = 0; cpu < CPU_COUNT; cpu++) {
        kheap_event_t events[EVENTS_AT_A_TIME];
        for (size_t left = observers_of(heap)->events.mask + 1, count = 1; left && count;) {
            count = kheap_events_drain(heap, cpu, events, min_size(left, EVENTS_AT_A_TIME));
            kheap_log_drained(heap, events, count, write, context);
            left -= count;
            logged += count;
        }
    }
    return logged;
}

void kheap_log_end(kheap_t *heap, kheap_write_t *write, void *context)
{
    kheap_log_events(heap, write, context);
    struct log_line line = {.write = write, .context = context};
    kheap_event_totals_t totals;
    kheap_events_totals(heap, &totals);
    log_record(&line, "end", totals.allocs, totals.frees, totals.reallocs, totals.suspicious,
               totals.bytes, totals.peak, totals.dropped);
    add_to_log_sum(heap, &line);
    write_check(heap, &line, 0);
}
