/* Remembers the latest call of the back end, so that a failure, a trap or a hang can be blamed on
 * it. */
#ifndef BLAME_H
#define BLAME_H

#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

/* A stage says how much has happened since the back end's latest call began. */
enum stage {
    IN_CALL,
    AFTER_CALL,
    AFTER_QUESTIONS, /* backend_is_live, backend_size and backend_largest have run */
    AFTER_WORKLOAD,  /* the workload has gone on, and may have written to its blocks */
};

/* Starts a timer, which detects a hang and lets a slow run print its progress now and then. */
void blame_start(uint64_t ticks_a_second);

/* Notes that a call of the back end is about to start. `format` and the two arguments describe the
 * call, as they would for print. */
void blame_call(const char *format, size_t first, size_t second);
void blame_stage(enum stage stage);

/* Names the back end's function that is about to run. Pass NULL once it has returned. */
void blame_running(const char *function);

/* Prints one line: the workload's step, the latest call, and then the message in `format`. */
void blame_print_list(const char *format, va_list arguments);

#endif
