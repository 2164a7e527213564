/* The interface through which wrapper.c reports each call of the back end to the ledger. This
 * header is compiled together with a user's back end, so all its names start with "ledger" to avoid
 * clashes. */
#ifndef LEDGER_H
#define LEDGER_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The ledger cannot call the back end directly, so wrapper.c gives it these functions. The first
 * two ask the library about its regions, and the rest ask the back end. */
struct ledger_questions {
    bool (*regions_are_intact)(void);
    void (*visit_region_ends)(void (*visit)(uintptr_t end));
    bool (*walk)(void);
    bool (*lists_are_intact)(void);
    bool (*is_live)(uintptr_t block);
    size_t (*size)(uintptr_t block);
    size_t (*largest)(void);
};

/* An effect is what a call claims to have done. A field that does not apply is 0. */
struct ledger_effect {
    uintptr_t ended; /* a block that is no longer live */
    uintptr_t made;  /* a block that is now live, perhaps the ended one with a new size */

    /* These are the request's size and alignment. If there is a size but `made` is 0, the call
     * returned NULL. */
    size_t size, align;

    uintptr_t from, to; /* memory that the back end has been given */
};

/* Crashes the kernel if the heap has changed since the latest call. */
void ledger_catch_up(void);

/* Call ledger_open just before a call of the back end. `format` describes that call for messages,
 * with a %zu or a %zx for each argument. */
void ledger_open(const struct ledger_questions *questions, const char *format, size_t first,
                 size_t second);

/* Call one of these two just after the back end returns; the second is for a call that should have
 * changed nothing. Both crash the kernel if the call has damaged the heap. */
void ledger_close(struct ledger_effect effect);
void ledger_close_unchanged(void);

/* The `walk` function reports each region through the first of these, and then each block in that
 * region, live or free, through the second. */
void ledger_see_region(uintptr_t start, uintptr_t end);
void ledger_see_block(uintptr_t start, size_t size, bool live);

#endif
