/* Boot arguments are not parsed in advance: each look-up searches the string for its name. */
#include "options.h"

#include "console.h"
#include "text.h"

static const char *arguments = "";

void options_init(const char *bootargs)
{
    arguments = bootargs;
}

static bool ends_word(char c)
{
    return !c || c == ' ';
}

static const char *next_word(const char *text)
{
    while (!ends_word(*text))
        text++;
    return *text ? text + 1 : text;
}

/* Returns the text after "name=", which ends at a space or the terminator, or NULL if the argument
 * was not given. */
static const char *value_of(const char *name)
{
    for (const char *word = arguments; *word; word = next_word(word)) {
        const char *rest = text_after(word, name);
        if (rest && *rest == '=')
            return rest + 1;
    }
    return NULL;
}

/* Returns the value of a hexadecimal digit of either case, or 16 for any other character. */
static size_t digit_value(char c)
{
    if (c >= '0' && c <= '9')
        return (size_t)(c - '0');
    c |= 'a' ^ 'A';
    return c >= 'a' && c <= 'f' ? (size_t)(c - 'a' + 10) : 16;
}

/* Returns false if `c` is no digit in this base, or if the number overflows. */
static bool append_digit(size_t *number, size_t base, char c)
{
    return digit_value(c) < base && !__builtin_mul_overflow(*number, base, number) &&
           !__builtin_add_overflow(*number, digit_value(c), number);
}

size_t option_number(const char *name, size_t fallback, size_t lowest, size_t highest)
{
    const char *text = value_of(name);
    if (!text)
        return fallback;
    size_t base = text_after(text, "0x") ? 16 : 10, number = 0;
    if (base == 16)
        text += 2;
    bool valid = !ends_word(*text);
    for (; valid && !ends_word(*text); text++)
        valid = append_digit(&number, base, *text);
    if (!valid || number < lowest || number > highest)
        panic("in \"%s\", %s must be a number from %zu to %zu", arguments, name, lowest, highest);
    return number;
}

size_t option_choice(const char *name, const char *choices)
{
    const char *value = value_of(name);
    if (!value)
        return 0;
    size_t index = 0;
    for (const char *choice = choices; *choice; choice = next_word(choice), index++) {
        size_t same = 0;
        while (!ends_word(choice[same]) && choice[same] == value[same])
            same++;
        if (ends_word(choice[same]) && ends_word(value[same]))
            return index;
    }
    panic("in \"%s\", %s must be one of: %s", arguments, name, choices);
}
