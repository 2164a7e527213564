/* What wrapper.c tells the ledger. This header is compiled together with anybody's back end, so
 * each of its names starts with "ledger". */
#ifndef LEDGER_H
#define LEDGER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* How to question the back end, and the library about its regions. */
struct ledger_questions {
    bool (*regions_are_intact)(void);
    void (*visit_region_ends)(void (*visit)(uintptr_t end));
    bool (*walk)(void);
    bool (*lists_are_intact)(void);
    bool (*is_live)(uintptr_t block);
    size_t (*size)(uintptr_t block);
    size_t (*largest)(void);
};

/* What a call claims to have done. A field that does not apply is 0. */
struct ledger_effect {
    uintptr_t ended; /* a block that is no longer live */
    uintptr_t made;  /* a block that is now live, perhaps the ended one with a new size */

    /* The request. If it has a size and nothing was made, the call has returned NULL. */
    size_t size, align;

    uintptr_t from, to; /* memory that the back end has been given */
};

/* Crashes the kernel if the heap has changed since the latest call. */
void ledger_catch_up(void);

/* Before a call. `format` spells it, with a %zu or a %zx for each of the arguments. */
void ledger_open(const struct ledger_questions *questions, const char *format, size_t first,
                 size_t second);

/* After a call. Both crash the kernel if it has done harm. */
void ledger_close(struct ledger_effect effect);
void ledger_close_unchanged(void);

/* The `walk` question calls these for each region, and then for each block and hole in it. */
void ledger_see_region(uintptr_t start, uintptr_t end);
void ledger_see_block(uintptr_t start, size_t size, bool live);

#endif
