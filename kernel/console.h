/* Formatted output. Any hart or handler may print, and the text of one call stays together. */
#ifndef CONSOLE_H
#define CONSOLE_H

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>

/* Knows %s, %c, %p, %%, and %d, %u and %x with `l`, `ll` or `z`. A width may come first, and `-`
 * pads on the right, `0` with zeros. */
__attribute__((format(printf, 1, 2))) void print(const char *format, ...);
void print_list(const char *format, va_list arguments);

/* A kheap_write_t. */
void console_write(void *context, const char *text, size_t length);

/* Prints the message as a line after "Error: ", and powers off with status 1. */
__attribute__((format(printf, 1, 2))) _Noreturn void panic(const char *format, ...);

/* As that, for a bug. With `crash_halts` it then says "Halted." and waits, for scripts/qemu.sh to
 * take a backtrace. */
__attribute__((format(printf, 1, 2))) _Noreturn void crash(const char *format, ...);
extern bool crash_halts;

#endif
