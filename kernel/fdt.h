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

/* A reader holds the tree's blocks. The first two shrink from the front as they are read. */
struct fdt {
    struct fdt_bytes reservations, structure, strings;
    const char *error; /* why a call returned false, or NULL at a proper end */
};

struct fdt_token {
    enum { FDT_BEGIN_NODE = 1, FDT_END_NODE, FDT_PROPERTY } kind;
    const char *name; /* the name of the property, or of the node that begins */
    struct fdt_bytes value;
};

/* Checks the tree's header, and prepares `fdt` for reading. At most `limit` bytes may be read at
 * `blob`. Returns false, and sets `fdt->error`, if the header is not valid. */
bool fdt_open(struct fdt *fdt, const void *blob, size_t limit);

/* These two read the next item of their block. They return false at its end, and also on damage, in
 * which case they set `fdt->error`. */
bool fdt_next_reservation(struct fdt *fdt, uint64_t *address, uint64_t *size);
bool fdt_next_token(struct fdt *fdt, struct fdt_token *token);

/* Takes a number of 1 or 2 cells off the front of `bytes`. Returns false if `cells` is any other
 * count, or if there are too few bytes. */
bool fdt_take_number(struct fdt_bytes *bytes, size_t cells, uint64_t *number);

/* Returns the string at the start of `bytes`, or NULL if it has no terminator. */
const char *fdt_string(struct fdt_bytes bytes);

#endif
