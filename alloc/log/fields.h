/* Records with named fields, as in a dump, and the two that say where the program's code lies. */
#ifndef KHEAP_FIELDS_H
#define KHEAP_FIELDS_H

#include "line.h"

/* `dump` counts from 1, and is 0 for a record that belongs to no dump. */
static void fields_start(struct log_line *line, size_t dump, const char *record)
{
    line_text(line, "@kheap-dump1 #");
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

/* Beside the ELF file, the address of one function gives that of all others. */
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
        field_text(line, "name", module.path);
        line_end(line);
    }
}

#endif
