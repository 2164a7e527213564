/* Between the races, which are C, and Relacy. */
#ifndef WEAK_MEMORY_H
#define WEAK_MEMORY_H

#include <stdbool.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define THREADS 2
#define SHARED_BYTES (256 << 10)

/* All that the threads share lies here. Each interleaving starts from the same bytes. */
extern char shared_memory[SHARED_BYTES];

/* Of races.c. The first and the last run alone. */
bool race_prepare(const char *name);
void race_run(unsigned thread);
void race_finish(void);

/* Of weak_memory.cpp. */
unsigned running_thread(void);
void race_failed(const char *condition, int line);

#ifdef __cplusplus
}
#endif
#endif
