/* Fills in a struct machine in one pass over the device tree's tokens. These are the nodes that
 * matter:
 *
 *   /                     depth 1
 *     chosen              depth 2: the boot arguments and the initrd
 *     memory              depth 2: the banks of RAM
 *     reserved-memory/... depth 3: what the firmware keeps
 *     cpus/cpu            depth 3: one node for each hart
 *
 * Each function here returns a description of what is wrong with the tree, or NULL. */
#include "machine.h"

#include "fdt.h"
#include "text.h"

/* The root is at depth 1, and nodes deeper than this are skipped. */
#define MAX_DEPTH 3

/* A node's properties come in any order, so they are collected here and used when the node ends. */
struct node {
    const char *name, *type;
    struct fdt_bytes reg;
    uint64_t address_cells, size_cells; /* the format of its children's `reg` */
    bool disabled;
};

static const char *add_range(struct ranges *ranges, uint64_t start, uint64_t size)
{
    if (size > UINT64_MAX - start)
        return "a range wraps around the address space";
    if (size && ranges->count == MAX_RANGES)
        return "it has too many ranges: raise MAX_RANGES";
    if (size)
        ranges->range[ranges->count++] = (struct range){start, start + size};
    return NULL;
}

static const char *add_reg(struct ranges *ranges, struct fdt_bytes reg, const struct node *parent)
{
    const char *error = NULL;
    while (reg.size && !error) {
        uint64_t start, size;
        if (!fdt_take_number(&reg, (size_t)parent->address_cells, &start) ||
            !fdt_take_number(&reg, (size_t)parent->size_cells, &size))
            return "a reg property does not match its parent's cells";
        error = add_range(ranges, start, size);
    }
    return error;
}

static const char *read_number(struct fdt_bytes value, uint64_t *number)
{
    bool whole = fdt_take_number(&value, value.size / 4, number) && !value.size;
    return whole ? NULL : "a number is neither one cell nor two";
}

static const char *read_chosen(struct machine *machine, const struct fdt_token *property)
{
    if (text_equals(property->name, "linux,initrd-start"))
        return read_number(property->value, &machine->initrd.start);
    if (text_equals(property->name, "linux,initrd-end"))
        return read_number(property->value, &machine->initrd.end);
    if (!text_equals(property->name, "bootargs") || !property->value.size)
        return NULL;
    if (!fdt_string(property->value) || property->value.size > MAX_BOOTARGS)
        return "its boot arguments are too long";
    __builtin_memcpy(machine->bootargs, property->value.at, property->value.size);
    return NULL;
}

static const char *read_property(struct machine *machine, struct node *node, size_t depth,
                                 const struct fdt_token *property)
{
    const char *name = property->name, *text = fdt_string(property->value);
    if (text_equals(name, "#address-cells"))
        return read_number(property->value, &node->address_cells);
    if (text_equals(name, "#size-cells"))
        return read_number(property->value, &node->size_cells);
    if (text_equals(name, "timebase-frequency"))
        return read_number(property->value, &machine->timebase);
    if (text_equals(name, "reg"))
        node->reg = property->value;
    else if (text && text_equals(name, "device_type"))
        node->type = text;
    else if (text && text_equals(name, "status"))
        node->disabled = !text_equals(text, "okay") && !text_equals(text, "ok");
    else if (depth == 2 && text_equals(node->name, "chosen"))
        return read_chosen(machine, property);
    return NULL;
}

static const char *end_node(struct machine *machine, const struct node *node, size_t depth)
{
    const struct node *parent = node - 1;
    if (node->disabled)
        return NULL;
    if (depth == 2 && text_equals(node->type, "memory"))
        return add_reg(&machine->memory, node->reg, parent);
    if (depth == 3 && text_equals(parent->name, "reserved-memory"))
        return add_reg(&machine->reserved, node->reg, parent);
    if (depth == 3 && text_equals(node->type, "cpu") && machine->hart_count < MAX_HARTS)
        return read_number(node->reg, &machine->hart[machine->hart_count++]);
    return NULL;
}

static const char *read_nodes(struct machine *machine, struct fdt *fdt)
{
    struct node path[MAX_DEPTH + 1];
    struct fdt_token token;
    const char *error = NULL;
    size_t depth = 0;
    while (!error && fdt_next_token(fdt, &token)) {
        if (token.kind == FDT_BEGIN_NODE) {
            if (++depth <= MAX_DEPTH)
                path[depth] = (struct node){token.name, "", .address_cells = 2, .size_cells = 1};
            continue;
        }
        if (!depth)
            return "it has a token outside any node";
        if (depth <= MAX_DEPTH)
            error = token.kind == FDT_PROPERTY ? read_property(machine, &path[depth], depth, &token)
                                               : end_node(machine, &path[depth], depth);
        if (token.kind == FDT_END_NODE)
            depth--;
    }
    if (error || fdt->error)
        return error ? error : fdt->error;
    return depth ? "a node has no end" : NULL;
}

const char *machine_read(struct machine *machine, const void *device_tree, size_t limit)
{
    __builtin_memset(machine, 0, sizeof *machine);
    struct fdt fdt;
    if (!fdt_open(&fdt, device_tree, limit))
        return fdt.error;

    const char *error = NULL;
    for (uint64_t start, size; !error && fdt_next_reservation(&fdt, &start, &size);)
        error = add_range(&machine->reserved, start, size);
    if (!error)
        error = fdt.error ? fdt.error : read_nodes(machine, &fdt);
    if (!error && !machine->memory.count)
        error = "it lists no memory";
    if (!error && machine->initrd.end < machine->initrd.start)
        error = "its initrd ends before it starts";
    return error;
}
