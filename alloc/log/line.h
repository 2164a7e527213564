/* A line of text, put together on the stack and written in one piece. */
#ifndef KHEAP_LINE_H
#define KHEAP_LINE_H

#include "../include/kheap_log.h"
#include "../observe/observers.h"

/* Room for any line but one with a long path, which goes out in pieces. */
#define LOG_LINE_SIZE (256 + KHEAP_SITE_DEPTH * (3 + 2 * sizeof(void *)))

struct log_line {
    kheap_write_t *write;
    void *context;
    size_t count; /* of the lines that have been ended */
    uint32_t sum; /* of those: see "Checks" in docs/formats.md */
    uint16_t crc; /* of this one, from its mark on */
    size_t length;
    char text[LOG_LINE_SIZE];
};

static void line_flush(struct log_line *line)
{
    line->write(line->context, line->text, line->length);
    line->length = 0;
}

/* The polynomial is 0x1021, a byte at a time. */
static uint16_t crc_with(uint16_t crc, uint8_t byte)
{
    unsigned top = (unsigned)crc >> 8 ^ byte;
    top ^= top >> 4;
    return (uint16_t)((unsigned)crc << 8 ^ top << 12 ^ top << 5 ^ top);
}

/* Only ASCII is summed, as a terminal may spell the rest in another way. */
static void line_char(struct log_line *line, char character)
{
    if (line->length == LOG_LINE_SIZE)
        line_flush(line);
    line->text[line->length++] = character;
    if ((uint8_t)character < 0x80)
        line->crc = crc_with(line->crc, (uint8_t)character);
}

/* A name from the program must not break the line. */
static void line_text(struct log_line *line, const char *text)
{
    for (; *text; text++)
        line_char(line, (char)((unsigned char)*text < ' ' ? '?' : *text));
}

static void line_start(struct log_line *line, const char *mark)
{
    line_text(line, mark);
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

/* By doubling, as a 32-bit machine would call libgcc to divide. The lowest digit comes first. */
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

/* The semicolon tells a whole record from one that has been cut. */
static void line_end(struct log_line *line)
{
    line->sum += ((uint32_t)line->crc << 16) + 1;
    line_char(line, ';');
    line_char(line, '\n');
    line_flush(line);
    line->count++;
}

#endif
