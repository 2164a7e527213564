/* The four functions that a compiler may call even in freestanding code. Compile this file with
 * -fno-tree-loop-distribute-patterns, or GCC may turn their loops into calls to themselves. */
#include <stddef.h>
#include <stdint.h>

typedef uint64_t __attribute__((may_alias)) word_t;

void *memset(void *memory, int value, size_t size);
void *memmove(void *to, const void *from, size_t size);
void *memcpy(void *to, const void *from, size_t size);
int memcmp(const void *left, const void *right, size_t size);

void *memset(void *memory, int value, size_t size)
{
    uint8_t *at = memory, *end = at + size;
    /* Multiplying by 0x0101...01 repeats the byte throughout the word. */
    word_t word = (uint8_t)value * (UINT64_MAX / 255);
    while (at != end && (uintptr_t)at % sizeof word)
        *at++ = (uint8_t)value;
    for (; end - at >= 64; at += 64)
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++)
            ((word_t *)at)[i] = word;
    for (; end - at >= 8; at += 8)
        *(word_t *)at = word;
    while (at != end)
        *at++ = (uint8_t)value;
    return memory;
}

void *memmove(void *to, const void *from, size_t size)
{
    uint8_t *out = to;
    const uint8_t *in = from;
    /* If the destination starts inside the source, copy backwards. */
    if ((uintptr_t)out - (uintptr_t)in < size) {
        while (size--)
            out[size] = in[size];
        return to;
    }
    if (((uintptr_t)out | (uintptr_t)in) % sizeof(word_t) == 0)
        for (; size >= 8; size -= 8, out += 8, in += 8)
            *(word_t *)out = *(const word_t *)in;
    while (size--)
        *out++ = *in++;
    return to;
}

void *memcpy(void *to, const void *from, size_t size)
{
    return memmove(to, from, size);
}

int memcmp(const void *left, const void *right, size_t size)
{
    for (const uint8_t *l = left, *r = right; size; size--, l++, r++)
        if (*l != *r)
            return *l - *r;
    return 0;
}
