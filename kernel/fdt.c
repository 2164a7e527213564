/* A device tree is a header followed by three blocks: the memory reservations, the structure (a
 * stream of tokens) and the strings (the names of properties). Numbers are big-endian, in cells of
 * 4 bytes. Every read goes through a struct fdt_bytes, which knows where its block ends. */
#include "fdt.h"

#define MAGIC 0xd00dfeed
#define VERSION 17
#define CELL 4

enum { TOKEN_NOP = 4, TOKEN_END = 9 };

enum header_field {
    HEADER_MAGIC,
    TOTAL_SIZE,
    STRUCTURE_OFFSET,
    STRINGS_OFFSET,
    RESERVATIONS_OFFSET,
    HEADER_VERSION,
    OLDEST_COMPATIBLE,
    BOOT_CPU,
    STRINGS_SIZE,
    STRUCTURE_SIZE,
    HEADER_FIELDS
};

static bool fail(struct fdt *fdt, const char *why)
{
    fdt->error = why;
    return false;
}

/* Sets `part` to the `size` bytes at `offset` in `whole`. Returns false if they do not fit. */
static bool slice(struct fdt_bytes whole, uint64_t offset, uint64_t size, struct fdt_bytes *part)
{
    if (offset > whole.size || size > whole.size - offset)
        return false;
    *part = (struct fdt_bytes){whole.at + offset, (size_t)size};
    return true;
}

static bool skip(struct fdt_bytes *bytes, uint64_t size)
{
    return slice(*bytes, size, bytes->size - size, bytes);
}

static bool skip_padded(struct fdt_bytes *bytes, uint64_t size)
{
    return skip(bytes, (size + CELL - 1) / CELL * CELL);
}

/* Returns the size of the first string in `bytes`, with its terminator, or 0 if it has none. */
static size_t string_size(struct fdt_bytes bytes)
{
    for (size_t length = 0; length < bytes.size; length++)
        if (!bytes.at[length])
            return length + 1;
    return 0;
}

const char *fdt_string(struct fdt_bytes bytes)
{
    return string_size(bytes) ? (const char *)bytes.at : NULL;
}

bool fdt_take_number(struct fdt_bytes *bytes, size_t cells, uint64_t *number)
{
    if (cells < 1 || cells > 2 || bytes->size < cells * CELL)
        return false;
    *number = 0;
    for (size_t i = 0; i < cells * CELL; i++)
        *number = *number << 8 | bytes->at[i];
    return skip(bytes, cells * CELL);
}

bool fdt_open(struct fdt *fdt, const void *blob, size_t limit)
{
    struct fdt_bytes whole = {blob, limit}, rest = whole;
    uint64_t header[HEADER_FIELDS];
    for (size_t field = 0; field < HEADER_FIELDS; field++)
        if (!fdt_take_number(&rest, 1, &header[field]))
            return fail(fdt, "it is shorter than its header");
    if (header[HEADER_MAGIC] != MAGIC)
        return fail(fdt, "its magic number is wrong");
    if (header[HEADER_VERSION] < VERSION || header[OLDEST_COMPATIBLE] > VERSION)
        return fail(fdt, "it cannot be read as version 17");
    if (!slice(whole, 0, header[TOTAL_SIZE], &whole))
        return fail(fdt, "it is cut short");

    fdt->error = NULL;
    fdt->reservations = whole;
    if (!skip(&fdt->reservations, header[RESERVATIONS_OFFSET]) ||
        !slice(whole, header[STRUCTURE_OFFSET], header[STRUCTURE_SIZE], &fdt->structure) ||
        !slice(whole, header[STRINGS_OFFSET], header[STRINGS_SIZE], &fdt->strings))
        return fail(fdt, "a block lies outside it");
    return true;
}

bool fdt_next_reservation(struct fdt *fdt, uint64_t *address, uint64_t *size)
{
    if (!fdt_take_number(&fdt->reservations, 2, address) ||
        !fdt_take_number(&fdt->reservations, 2, size))
        return fail(fdt, "its reservations have no end");
    return *address || *size;
}

static bool read_property(struct fdt *fdt, struct fdt_token *token)
{
    uint64_t size, name_offset;
    struct fdt_bytes *rest = &fdt->structure, name = fdt->strings;
    if (!fdt_take_number(rest, 1, &size) || !fdt_take_number(rest, 1, &name_offset) ||
        !slice(*rest, 0, size, &token->value) || !skip_padded(rest, size))
        return fail(fdt, "a property runs past the end");
    token->kind = FDT_PROPERTY;
    token->name = skip(&name, name_offset) ? fdt_string(name) : NULL;
    if (!token->name)
        return fail(fdt, "a property's name lies outside the strings");
    return true;
}

bool fdt_next_token(struct fdt *fdt, struct fdt_token *token)
{
    uint64_t kind;
    do
        if (!fdt_take_number(&fdt->structure, 1, &kind))
            return fail(fdt, "its structure has no end");
    while (kind == TOKEN_NOP);

    switch (kind) {
    case FDT_BEGIN_NODE:
        *token = (struct fdt_token){.kind = FDT_BEGIN_NODE, .name = fdt_string(fdt->structure)};
        if (!token->name || !skip_padded(&fdt->structure, string_size(fdt->structure)))
            return fail(fdt, "a node's name has no end");
        return true;
    case FDT_END_NODE:
        *token = (struct fdt_token){.kind = FDT_END_NODE};
        return true;
    case FDT_PROPERTY:
        return read_property(fdt, token);
    case TOKEN_END:
        return false;
    default:
        return fail(fdt, "it holds an unknown token");
    }
}
