/* The dump that KHEAP_DUMP asks for, at exit or when the process is told to stop. */
#ifndef PRELOAD_DUMP_H
#define PRELOAD_DUMP_H

#include "port.h"

HIDDEN void dump_once(void);

/* From now on a signal that stops the process leads to the dump. */
HIDDEN void watch_signals(void);

#endif
