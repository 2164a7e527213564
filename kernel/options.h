/* Boot arguments, which are words of the form name=value. A bad value makes the kernel panic. */
#ifndef OPTIONS_H
#define OPTIONS_H

#include <stddef.h>

void options_init(const char *bootargs);

/* Returns the number given for `name`, or `fallback` if there is none. The number is decimal, or
 * hexadecimal after 0x, and must be from `lowest` to `highest`. */
size_t option_number(const char *name, size_t fallback, size_t lowest, size_t highest);

/* `choices` is a list of words separated by spaces. Returns the index of the word given for `name`,
 * or 0 if there is none. */
size_t option_choice(const char *name, const char *choices);

#endif
