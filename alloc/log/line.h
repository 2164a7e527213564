/* Formatting lines of text without a libc. A line is put together in a buffer on the stack and
 * written in one piece, so that other output cannot split it. A checksum of the lines is kept, by
 * which a reader can tell whether any was lost or garbled. */
#ifndef KHEAP_LINE_H
#define KHEAP_LINE_H

#include "../include/kheap_log.h"
#include "../observe/observers.h"

/* The buffer holds any line except one with a long path, which is written in pieces. */
#define LOG_LINE_SIZE (256 + KHEAP_SITE_DEPTH * (3 + 2 * sizeof(void *)))

struct log_line {
    kheap_write_t *write;
    void *context;
    size_t count; /* how many lines have been ended */
    uint32_t sum; /* the checksum of the ended lines: see "Checks" in docs/formats.md */
    uint16_t crc; /* the CRC of the current line, after its prefix */
    size_t length;
    char text[LOG_LINE_SIZE];
};

static void line_flush(struct log_line *line)
{
    line->write(line->context, line->text, line->length);
    line->length = 0;
}

/* Adds a byte to a CRC-16/XMODEM, whose polynomial is 0x1021. */
static uint16_t crc_with(uint16_t crc, uint8_t byte)
{
    unsigned top = (unsigned)crc >> 8 ^ byte;
    top ^= top >> 4;
    return (uint16_t)((unsigned)crc << 8 ^ top << 12 ^ top << 5 ^ top);
}

/* Only ASCII goes into the checksum, because a terminal may encode other characters differently. */
static void line_char(struct log_line *line, char character)
{
    if (line->length == LOG_LINE_SIZE)
        line_flush(line);
    line->text[line->length++] = character;
    if ((uint8_t)character < 0x80)
        line->crc = crc_with(line->crc, (uint8_t)character);
}

/* Control characters become '?', so that a name from the program cannot break the line. */
static void line_text(struct log_line *line, const char *text)
{
    for (; *text; text++)
        line_char(line, (char)((unsigned char)*text < ' ' ? '?' : *text));
}

static void line_start(struct log_line *line, const char *prefix)
{
    line_text(line, prefix);
    line->crc = 0;
}

static void line_hex(struct log_line *line, uint64_t number)
{
    char digits[17] = {0}, *first = digits + 16;
    do
        *--first = "0123456789abcdef"[number % 16];
    while (number /= 16);
    line_text(line, first);
}

/* Converts to decimal without dividing, for which a 32-bit machine would call libgcc. For each bit,
 * from the highest, the digits are doubled and the bit is added. digits[0] is the lowest digit. */
static void line_decimal(struct log_line *line, uint64_t number)
{
    uint8_t digits[20] = {0};
    size_t count = 1;
    for (size_t bit = 0; bit < 64; bit++, number <<= 1) {
        unsigned carry = (unsigned)(number >> 63);
        for (size_t place = 0; place < count; place++) {
            unsigned doubled = 2u * digits[place] + carry;
            carry = doubled >= 10;
            digits[place] = (uint8_t)(carry ? doubled - 10 : doubled);
        }
        if (carry)
            digits[count++] = 1;
    }
    while (count)
        line_char(line, (char)('0' + digits[--count]));
}

/* A line ends in a semicolon, by which a reader can tell that it has not been cut short. */
static void line_end(struct log_line *line)
{
    line->sum += ((uint32_t)line->crc << 16) + 1;
    line_char(line, ';');
    line_char(line, '\n');
    line_flush(line);
    line->count++;
}

#endif
