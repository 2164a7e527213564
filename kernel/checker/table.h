/* A table lists the blocks, live and free, that one walk of the heap has found. */
#ifndef TABLE_H
#define TABLE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct entry {
    uintptr_t start, end;
    uint16_t head, tail; /* digests of a live block's two ends, taken before each call */
    bool live;
};

struct table {
    struct entry *entries;
    size_t count;
};

static inline size_t entry_size(const struct entry *entry)
{
    return entry->end - entry->start;
}

/* Sorts by address. The functions below need a sorted table in which no entries overlap. */
void table_sort(struct table table);

/* Returns the entry that starts at `start`, or NULL. */
const struct entry *table_find(struct table table, uintptr_t start);

/* Returns how many of the bytes from `start` up to `end` are in no entry. */
size_t table_uncovered(struct table table, uintptr_t start, uintptr_t end);

/* Returns the size of the largest stretch of consecutive free entries, counting any bytes that lie
 * between them. */
size_t table_longest_free(struct table table);

/* Returns true if there are bytes between each entry and the next, as when all blocks have
 * headers. */
bool table_has_headers(struct table table);

/* Drops the entries that both tables begin with, and those that both end with. */
void table_drop_common(struct table *a, struct table *b);

/* Prints the title and the first few entries of `table` that `other` lacks, if there are any. */
void table_print_only_in(const char *title, struct table table, struct table other);

#endif
