/* A reader of flattened device trees, version 17. It trusts no offset or length in the blob, and
 * reads nothing outside it. */
#ifndef FDT_H
#define FDT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct fdt_bytes {
    const uint8_t *at;
    size_t size;
};

/* What is left to read. */
struct fdt {
    struct fdt_bytes reservations, structure, strings;
    const char *error; /* why a call returned false, or NULL at a proper end */
};

struct fdt_token {
    enum { FDT_BEGIN_NODE = 1, FDT_END_NODE, FDT_PROPERTY } kind;
    const char *name; /* of a node that begins, or a property */
    struct fdt_bytes value;
};

/* `limit` is how many bytes may be read at `blob`. */
bool fdt_open(struct fdt *fdt, const void *blob, size_t limit);

bool fdt_next_reservation(struct fdt *fdt, uint64_t *address, uint64_t *size);
bool fdt_next_token(struct fdt *fdt, struct fdt_token *token);

/* Takes a number of 1 or 2 cells off the front. */
bool fdt_take_number(struct fdt_bytes *bytes, size_t cells, uint64_t *number);

/* The string that the bytes start with, or NULL if it has no end. */
const char *fdt_string(struct fdt_bytes bytes);

#endif
