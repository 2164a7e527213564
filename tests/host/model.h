/* Turns any bytes into a sequence of calls, and holds the heap to a plain list of what is live. */
#ifndef MODEL_H
#define MODEL_H

#include <stddef.h>
#include <stdint.h>

void model_run(const uint8_t *script, size_t size);

#endif
