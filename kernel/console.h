/* Formatted output. Any hart or handler may print, and the text of one call stays together. */
#ifndef CONSOLE_H
#define CONSOLE_H

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>

/* Prints like printf. The conversions are %s, %c, %p and %%, and also %d, %u and %x with an
 * optional `l`, `ll` or `z`. A width pads with spaces on the left; after `-` it pads on the right,
 * and after `0` it pads with zeros. */
__attribute__((format(printf, 1, 2))) void print(const char *format, ...);
void print_list(const char *format, va_list arguments);

/* console_write is a kheap_write_t, so the heap's dumps and logs can go to the console. */
void console_write(void *context, const char *text, size_t length);

/* Prints the message as a line after "Error: ", and powers off with status 1. */
__attribute__((format(printf, 1, 2))) _Noreturn void panic(const char *format, ...);

/* Reports a bug in the way that panic does. If `crash_halts` is set, it then prints "Halted." and
 * waits instead of powering off, so that scripts/qemu.sh can take a backtrace. */
__attribute__((format(printf, 1, 2))) _Noreturn void crash(const char *format, ...);
extern bool crash_halts;

#endif
