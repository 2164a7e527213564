/* kheap_dump: a snapshot of the heap's figures, as text for kheap-report. docs/formats.md describes
 * the records. Each figure is copied before its line is written, so no lock is held while the
 * user's `write` runs. */
#include "../include/kheap_scan.h"
#include "fields.h"

struct dump {
    kheap_t *heap;
    size_t number;
    struct log_line line;
};

static struct log_line *dump_record(struct dump *dump, const char *record)
{
    fields_start(&dump->line, dump->number, record);
    return &dump->line;
}

static void dump_memory(struct dump *dump)
{
    kheap_usage_t usage;
    kheap_usage(dump->heap, &usage);
    struct log_line *line = dump_record(dump, "memory");
    field_number(line, "total", usage.total);
    field_number(line, "free", usage.free);
    field_number(line, "least_free", usage.least_free);
    line_end(line);
}

static void dump_totals(struct dump *dump)
{
    kheap_totals_t totals = {0};
#if TOTALLED
    kheap_totals(dump->heap, &totals);
#else
    size_t cursor = 0;
    for (kheap_scope_info_t scope; kheap_scope_next(dump->heap, &cursor, &scope);)
        if (scope.parent == KHEAP_NO_SCOPE) {
            totals.bytes += scope.bytes;
            totals.blocks += scope.blocks;
        }
#endif
    struct log_line *line = dump_record(dump, "totals");
    field_number(line, "bytes", totals.bytes);
    field_number(line, "blocks", totals.blocks);
    if (TOTALLED) {
        field_number(line, "peak", totals.peak);
        field_number(line, "allocated", totals.allocated);
        field_number(line, "freed", totals.freed);
    }
    line_end(line);
}

#if KHEAP_EVENTS
static void dump_calls(struct dump *dump)
{
    kheap_event_totals_t totals;
    kheap_events_totals(dump->heap, &totals);
    struct log_line *line = dump_record(dump, "calls");
    field_number(line, "allocs", totals.allocs);
    field_number(line, "frees", totals.frees);
    field_number(line, "reallocs", totals.reallocs);
    field_number(line, "suspicious", totals.suspicious);
    field_number(line, "dropped", totals.dropped);
    line_end(line);
}
#else
#define dump_calls(dump) ((void)0)
#endif

#if KHEAP_SCOPES
static void dump_scopes(struct dump *dump)
{
    struct scopes *scopes = &observers_of(dump->heap)->scopes;
    struct log_line *line = dump_record(dump, "scopes");
    field_number(line, "capacity", scopes->capacity - 1);
    field_number(line, "refused", shared_load(&scopes->refused, relaxed));
    line_end(line);

    size_t cursor = 0;
    for (kheap_scope_info_t scope; kheap_scope_next(dump->heap, &cursor, &scope);) {
        dump_record(dump, "scope");
        field_hex(line, "id", scope.scope);
        field_hex(line, "parent", scope.parent);
        field_number(line, "bytes", scope.bytes);
        field_number(line, "blocks", scope.blocks);
        field_number(line, "peak", scope.peak);
        if (scope.limit) {
            field_number(line, "limit", scope.limit);
            field_number(line, "refusals", scope.refusals);
        }
        if (scope.closed)
            field_number(line, "closed", 1);
        field_text(line, "name", scope.name);
        line_end(line);
    }
}
#else
#define dump_scopes(dump) ((void)0)
#endif

#if KHEAP_SITES
static void dump_site(struct dump *dump, const kheap_site_t *site)
{
    struct log_line *line = dump_record(dump, "site");
    field_number(line, "id", site->live.site);
    field_number(line, "bytes", site->live.bytes);
    field_number(line, "blocks", site->live.blocks);
#if KHEAP_SCAN
    kheap_site_count_t lost = kheap_scan_site(dump->heap, site->live.site);
    if (lost.blocks) {
        field_number(line, "unreachable_bytes", lost.bytes);
        field_number(line, "unreachable_blocks", lost.blocks);
        kheap_site_count_t heads = kheap_scan_heads(dump->heap, site->live.site);
        field_number(line, "heads", heads.blocks);
        field_number(line, "structure_bytes", heads.bytes);
    }
#endif
    for (size_t depth = 0; depth < site->depth; depth++) {
        line_text(line, depth ? ",0x" : " at=0x");
        line_hex(line, (uintptr_t)site->frame[depth]);
    }
    line_end(line);
}

/* Sites with no live blocks are dumped too, since they show the report which functions are shared
 * helpers. */
static void dump_sites(struct dump *dump)
{
    struct sites *sites = &observers_of(dump->heap)->sites;
    struct log_line *line = dump_record(dump, "sites");
    field_number(line, "capacity", sites->mask + 1);
    field_number(line, "depth", KHEAP_SITE_DEPTH);
    field_number(line, "overflowed", shared_load(&sites->overflowed, relaxed));
#if KHEAP_SCAN
    field_number(line, "scans", shared_load(&sites->scans, relaxed));
    size_t failure = shared_load(&sites->scan_failure, relaxed);
    if (failure)
        field_number(line, "scan_failure", failure);
#endif
    line_end(line);

    size_t cursor = 0;
    for (kheap_site_t site; kheap_site_next(dump->heap, &cursor, &site);)
        dump_site(dump, &site);
}
#else
#define dump_sites(dump) ((void)0)
#endif

void kheap_dump(kheap_t *heap, kheap_write_t *write, void *context)
{
    observers_enter_section(heap);
    size_t number = shared_add(&observers_of(heap)->dumps, 1, relaxed) + 1;
    observers_leave_section(heap);
    struct dump dump = {heap, number, {.write = write, .context = context}};

    struct log_line *line = dump_record(&dump, "begin");
    field_hex(line, "heap", (uintptr_t)heap);
    line_end(line);
    write_program(line, number);
    dump_memory(&dump);
    dump_totals(&dump);
    dump_calls(&dump);
    dump_scopes(&dump);
    dump_sites(&dump);
    write_check(heap, line, number);
    field_number(dump_record(&dump, "end"), "lines", line->count + 1);
    line_end(line);
}
