/* The referee's checks, and the message that it prints when a block fails one. */
#include "referee.h"

#include "checker/checker.h"
#include "console.h"
#include "heap.h"
#include "memory.h"

typedef uint64_t __attribute__((may_alias)) word_t;

static void describe(const struct subject *block)
{
    print("%s %zu: %s %zu (%zu bytes at %p)", block->step_name, block->step, block->name,
          block->number, block->size, block->start);
}

_Noreturn void referee_reject_pair(const struct subject *block, const struct subject *other,
                                   const char *why, size_t detail)
{
    print("Violation in ");
    describe(block);
    print(" ");
    print(why, detail);
    if (other) {
        print("\nThe other block is from ");
        describe(other);
    }
    print("\n");
    heap_explain_growth();
    checker_explain_violation();
    crash("the allocator is unsound");
}

_Noreturn void referee_reject(const struct subject *block, const char *why, size_t detail)
{
    referee_reject_pair(block, NULL, why, detail);
}

void referee_check_place(const struct subject *block, size_t align)
{
    if ((uintptr_t)block->start % align)
        referee_reject(block, "is not aligned to %zu", align);
    if (!memory_is_taken(block->start, block->size))
        referee_reject(block, "is outside the memory granted to the heap", 0);
}

/* Skips ahead, eight words at a time, for as long as every word equals `word`. */
static const uint8_t *skip_equal(const uint8_t *at, const uint8_t *end, word_t word)
{
    for (; end - at >= 64; at += 64) {
        word_t differences = 0;
#pragma GCC unroll 8
        for (int i = 0; i < 8; i++)
            differences |= ((const word_t *)at)[i] ^ word;
        if (differences)
            break;
    }
    return at;
}

void referee_check_bytes(const struct subject *block, size_t from, size_t to, uint8_t value)
{
    const uint8_t *start = block->start, *at = start + from, *end = start + to;
    while (at < end && (uintptr_t)at % sizeof(word_t) && *at == value)
        at++;
    if ((uintptr_t)at % sizeof(word_t) == 0)
        at = skip_equal(at, end, value * (UINT64_MAX / 255));
    while (at < end && *at == value)
        at++;
    if (at < end)
        referee_reject(block, "has been overwritten at offset %zu", (size_t)(at - start));
}
