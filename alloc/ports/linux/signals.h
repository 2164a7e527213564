/* Catching the signals that ask a process to stop, so that it can write its dump first. */
#ifndef PRELOAD_SIGNALS_H
#define PRELOAD_SIGNALS_H

#include "port.h"

/* From now on, `callback` runs when SIGINT, SIGTERM or SIGHUP is about to end the process in a way
 * that runs no destructor: by its default action, or by a handler that calls _exit. */
HIDDEN void watch_signals(void (*callback)(void));

#endif
