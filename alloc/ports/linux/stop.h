/* Keeping the other threads still for a scan. Their registers are copied to a mapping, and so are
 * among its roots. */
#ifndef PRELOAD_STOP_H
#define PRELOAD_STOP_H

#include <stddef.h>

#pragma GCC visibility push(hidden)
void stop_threads(void);
void resume_threads(void);

/* How many could not be stopped for the latest scan. */
extern size_t unstopped_threads;
#pragma GCC visibility pop

#endif
