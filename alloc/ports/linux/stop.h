/* Keeping the other threads still for a scan. Their registers are copied to a mapping, and so are
 * among its roots. */
#ifndef PRELOAD_STOP_H
#define PRELOAD_STOP_H

#include <stddef.h>

#include "port.h"

HIDDEN void stop_threads(void);
HIDDEN void resume_threads(void);

/* How many could not be stopped for the latest scan. */
HIDDEN extern size_t unstopped_threads;

#endif
