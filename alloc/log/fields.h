/* Writing records with named fields, such as `@kheap-dump1 #3 memory total=4096 ...;`. Dumps are
 * made of these. The event log uses a few too, to say where the code lies and to carry its
 * checksum. */
#ifndef KHEAP_FIELDS_H
#define KHEAP_FIELDS_H

#include "line.h"

/* Lines keep the prefixes of version 1, such as "@kheap-dump1", because its readers skip whatever
 * has been added since. */
#define FORMAT_VERSION 3

/* Starts a record. `dump` is the dump's number, from 1, or 0 for a record that belongs to
 * no dump. */
static void fields_start(struct log_line *line, size_t dump, const char *record)
{
    line_start(line, "@kheap-dump1 ");
    line_char(line, '#');
    line_decimal(line, dump);
    line_char(line, ' ');
    line_text(line, record);
}

static void field_text(struct log_line *line, const char *name, const char *text)
{
    line_char(line, ' ');
    line_text(line, name);
    line_char(line, '=');
    line_text(line, text);
}

static void field_number(struct log_line *line, const char *name, uint64_t number)
{
    field_text(line, name, "");
    line_decimal(line, number);
}

static void field_hex(struct log_line *line, const char *name, uint64_t number)
{
    field_text(line, name, "0x");
    line_hex(line, number);
}

__attribute__((__weak__)) bool kheap_log_module(size_t index, kheap_module_t *out)
{
    (void)index, (void)out;
    return false;
}

__attribute__((__weak__)) uint64_t kheap_log_build(size_t index)
{
    (void)index;
    return 0;
}

/* Writes where the program and its modules are loaded. Given the ELF file, the address of
 * kheap_create is enough to locate every other function of the program. */
static void write_program(struct log_line *line, size_t dump)
{
    fields_start(line, dump, "program");
    field_hex(line, "kheap_create", (uintptr_t)kheap_create);
    line_end(line);
    kheap_module_t module;
    for (size_t index = 0; kheap_log_module(index, &module); index++) {
        fields_start(line, dump, "module");
        field_hex(line, "start", module.start);
        field_hex(line, "end", module.end);
        field_hex(line, "bias", module.bias);
        uint64_t build = kheap_log_build(index);
        if (build)
            field_hex(line, "build", build);
        field_text(line, "name", module.path);
        line_end(line);
    }
}

/* Writes the checksums of the dump's lines so far, and of the event log's lines. */
static void write_check(kheap_t *heap, struct log_line *line, size_t dump)
{
    uint32_t sum = line->sum, log_sum = 0;
#if KHEAP_EVENTS
    log_sum = (uint32_t)shared_load(&observers_of(heap)->events.logged_sum, relaxed);
#endif
    (void)heap;
    fields_start(line, dump, "check");
    field_number(line, "version", FORMAT_VERSION);
    if (dump)
        field_hex(line, "sum", sum);
    if (log_sum)
        field_hex(line, "log_sum", log_sum);
    line_end(line);
}

#endif
