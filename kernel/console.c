/* A small printf on the serial port. A lock, held with interrupts off, keeps the text of one call
 * together. */
#include "console.h"

#include <kheap.h>
#include <stdatomic.h>

#include "../alloc/sync/atomics.h"
#include "arch.h"

/* The console's lock holds the number of the printing CPU plus 1, or 0 when it is free. It names
 * its owner so that a CPU which traps while printing can report the trap without a deadlock. */
static atomic_size_t owner;

/* A field is what comes between a `%` and its conversion letter. */
struct field {
    size_t width;
    bool left, zeros, wide; /* whether it has `-`, `0`, and `l` or `z` */
};

/* Locks the console, or returns false if this CPU holds the lock already. The caller has turned
 * interrupts off. */
static bool lock_console(void)
{
    size_t self = kheap_port_cpu() + 1, seen = 0;
    for (size_t turn = 1; !atomics_swap_if(&owner, &seen, self, acquire); turn++) {
        if (seen == self)
            return false;
        spin_politely(turn);
        seen = 0;
    }
    return true;
}

static void put_field(struct field field, const char *text)
{
    size_t length = 0;
    while (text[length])
        length++;
    for (; !field.left && field.width > length; field.width--)
        serial_put(field.zeros ? '0' : ' ');
    while (*text)
        serial_put(*text++);
    for (; field.width > length; field.width--)
        serial_put(' ');
}

static void put_number(struct field field, uint64_t number, unsigned base, bool negative)
{
    char digits[22], *at = digits + sizeof digits;
    *--at = '\0';
    do
        *--at = "0123456789abcdef"[number % base];
    while (number /= base);
    if (negative)
        *--at = '-';
    put_field(field, at);
}

static const char *parse_field(const char *format, struct field *field)
{
    *field = (struct field){.left = *format == '-', .zeros = *format == '0'};
    format += field->left ? 1 : 0;
    for (; *format >= '0' && *format <= '9'; format++)
        field->width = field->width * 10 + (size_t)(*format - '0');
    for (; *format == 'l' || *format == 'z'; format++)
        field->wide = true;
    return format;
}

static void put_formatted(const char *format, va_list arguments)
{
    for (; *format; format++) {
        if (*format != '%') {
            serial_put(*format);
            continue;
        }
        struct field field;
        format = parse_field(format + 1, &field);
        if (*format == 's') {
            put_field(field, va_arg(arguments, const char *));
        } else if (*format == 'c') {
            serial_put((char)va_arg(arguments, int));
        } else if (*format == 'p') {
            put_field((struct field){0}, "0x");
            put_number(field, (uintptr_t)va_arg(arguments, void *), 16, false);
        } else if (*format == 'd') {
            long number = field.wide ? va_arg(arguments, long) : va_arg(arguments, int);
            put_number(field, number < 0 ? -(uint64_t)number : (uint64_t)number, 10, number < 0);
        } else if (*format == 'u' || *format == 'x') {
            uint64_t number = field.wide ? va_arg(arguments, size_t) : va_arg(arguments, unsigned);
            put_number(field, number, *format == 'x' ? 16 : 10, false);
        } else {
            serial_put(*format);
        }
    }
}

/* A hold records what release_console has to undo. */
struct hold {
    uintptr_t irq_state;
    bool taken; /* false if this CPU held the lock already */
};

static struct hold hold_console(void)
{
    uintptr_t irq_state = kheap_port_irq_save();
    return (struct hold){irq_state, lock_console()};
}

static void release_console(struct hold hold)
{
    if (hold.taken)
        owner = 0;
    kheap_port_irq_restore(hold.irq_state);
}

void print_list(const char *format, va_list arguments)
{
    struct hold hold = hold_console();
    put_formatted(format, arguments);
    release_console(hold);
}

void print(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_list(format, arguments);
    va_end(arguments);
}

/* Back ends print through this name, which backend.h declares. */
void kheap_print(const char *format, ...) __attribute__((alias("print"), format(printf, 1, 2)));

void console_write(void *context, const char *text, size_t length)
{
    (void)context;
    struct hold hold = hold_console();
    while (length--)
        serial_put(*text++);
    release_console(hold);
}

static void print_fatal_error(const char *format, va_list arguments)
{
    kheap_port_irq_save();
    lock_console(); /* and never unlock it, so that no other hart prints after the error */
    print("Error: ");
    print_list(format, arguments);
    print("\n");
}

_Noreturn void panic(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_fatal_error(format, arguments);
    va_end(arguments);
    power_off(1);
}

bool crash_halts;

_Noreturn void crash(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_fatal_error(format, arguments);
    va_end(arguments);
    if (!crash_halts)
        power_off(1);
    print("Halted.\n");
    halt();
}
