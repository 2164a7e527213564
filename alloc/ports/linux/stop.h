/* Keeping the other threads still during a scan. Their registers are copied to a writable mapping,
 * which makes them part of the scan's roots. */
#ifndef PRELOAD_STOP_H
#define PRELOAD_STOP_H

#include <stddef.h>

#include "port.h"

HIDDEN void stop_threads(void);
HIDDEN void resume_threads(void);

/* unstopped_threads is how many threads could not be stopped for the latest scan. */
HIDDEN extern size_t unstopped_threads;

#endif
