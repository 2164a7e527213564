/* A table is an array of entries. Once it is sorted by address, look-ups are binary searches. */
#include "table.h"

#include "console.h"

#define ENTRIES_PRINTED 4

static bool is_sorted(struct table table)
{
    for (size_t i = 1; i < table.count; i++)
        if (table.entries[i].start < table.entries[i - 1].start)
            return false;
    return true;
}

/* This is a Shell sort that stops once the table is in order, as most walks are from the start. */
void table_sort(struct table table)
{
    for (size_t stride = table.count; !is_sorted(table);) {
        stride = stride / 3 + 1;
        for (size_t next = stride; next < table.count; next++) {
            struct entry entry = table.entries[next];
            size_t at = next;
            for (; at >= stride && table.entries[at - stride].start > entry.start; at -= stride)
                table.entries[at] = table.entries[at - stride];
            table.entries[at] = entry;
        }
    }
}

/* Returns the index of the first entry that starts at `address` or above. */
static size_t index_from(struct table table, uintptr_t address)
{
    size_t low = 0, high = table.count;
    while (low < high) {
        size_t middle = low + (high - low) / 2;
        if (table.entries[middle].start < address)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

const struct entry *table_find(struct table table, uintptr_t start)
{
    size_t index = index_from(table, start);
    return index < table.count && table.entries[index].start == start ? &table.entries[index]
                                                                      : NULL;
}

size_t table_uncovered(struct table table, uintptr_t start, uintptr_t end)
{
    size_t uncovered = end - start;
    for (size_t i = index_from(table, end); i-- && table.entries[i].end > start;) {
        const struct entry *entry = &table.entries[i];
        uncovered -=
            (entry->end < end ? entry->end : end) - (entry->start > start ? entry->start : start);
    }
    return uncovered;
}

size_t table_longest_free(struct table table)
{
    size_t longest = 0;
    for (size_t first = 0, last = 0; last < table.count; last++) {
        if (table.entries[last].live)
            first = last + 1;
        else if (table.entries[last].end - table.entries[first].start > longest)
            longest = table.entries[last].end - table.entries[first].start;
    }
    return longest;
}

bool table_has_headers(struct table table)
{
    for (size_t i = 1; i < table.count; i++)
        if (table.entries[i].start == table.entries[i - 1].end)
            return false;
    return true;
}

static bool are_alike(const struct entry *a, const struct entry *b)
{
    return a->start == b->start && a->end == b->end && a->live == b->live;
}

void table_drop_common(struct table *a, struct table *b)
{
    while (a->count && b->count && are_alike(a->entries, b->entries)) {
        *a = (struct table){a->entries + 1, a->count - 1};
        *b = (struct table){b->entries + 1, b->count - 1};
    }
    while (a->count && b->count &&
           are_alike(&a->entries[a->count - 1], &b->entries[b->count - 1])) {
        a->count--;
        b->count--;
    }
}

void table_print_only_in(const char *title, struct table table, struct table other)
{
    size_t count = 0;
    for (const struct entry *entry = table.entries; entry < table.entries + table.count; entry++) {
        const struct entry *twin = table_find(other, entry->start);
        if (twin && are_alike(twin, entry))
            continue;
        if (!count)
            print("%s\n", title);
        if (++count <= ENTRIES_PRINTED)
            print("    0x%zx  %s, %zu bytes\n", entry->start, entry->live ? "live" : "free",
                  entry_size(entry));
    }
    if (count > ENTRIES_PRINTED)
        print("    and %zu more\n", count - ENTRIES_PRINTED);
}
