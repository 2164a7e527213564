/* Boot arguments: words of the form name=value. A bad value is a panic. */
#ifndef OPTIONS_H
#define OPTIONS_H

#include <stddef.h>

void options_init(const char *bootargs);

/* Decimal, or hexadecimal after 0x. */
size_t option_number(const char *name, size_t fallback, size_t lowest, size_t highest);

/* The index of the value among `choices`, words with a space between; 0 if it is not given. */
size_t option_choice(const char *name, const char *choices);

#endif
