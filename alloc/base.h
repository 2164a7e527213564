/* Compiler hints and bit arithmetic for the whole library. Nothing here may need libgcc. */
#ifndef KHEAP_BASE_H
#define KHEAP_BASE_H

#include "prelude.h"

/* Most functions are plain `static`. Each of these hints is there because a benchmark shows it:
 *
 *   HELPER            plain, but some builds do not use the function
 *   INLINE            a step of a fast path; left to the compiler when it optimises for size
 *   INLINE_OR_SHARED  as INLINE, but for size there is one copy, which the compiler would miss
 *   ALWAYS_INLINE     it looks at its caller's frame, or constant arguments remove most of it
 *   OUTLINE           a slower path, whose stack frame must stay out of a fast one
 *   COLD              seldom run, and so compiled for size */
#if defined(__OPTIMIZE__) && !defined(__OPTIMIZE_SIZE__) && !KHEAP_POISON
#define FOR_SPEED 1
#define INLINE ALWAYS_INLINE
#define INLINE_OR_SHARED ALWAYS_INLINE
#else
#define FOR_SPEED 0
#define INLINE HELPER
#define INLINE_OR_SHARED static __attribute__((__noinline__, __unused__))
#endif
#define ALWAYS_INLINE static inline __attribute__((__always_inline__, __unused__))
#define HELPER static inline __attribute__((__unused__))
#define NEVER_INLINE __attribute__((__noinline__))
#define NEVER_NULL __attribute__((__returns_nonnull__))
#define COLD __attribute__((__cold__))
#define MAY_ALIAS __attribute__((__may_alias__))
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

/* Marks a local of a fast path that is written before it is read. Linux has the compiler clear
 * every local, and the compiler cannot always see that this one does not need it. */
#if __has_attribute(__uninitialized__)
#define UNCLEARED __attribute__((__uninitialized__))
#else
#define UNCLEARED
#endif

/* Hides from the compiler where a value came from, so that it cannot rewrite the code that follows
 * in terms of that. */
#define OPAQUE(variable) __asm__("" : "+r"(variable))

#define ASSUME(condition) ((condition) ? (void)0 : __builtin_unreachable())

/* The address of a weak symbol, read from memory. An instruction that is relative to the program
 * counter cannot reach the 0 of one that is missing, and lld does not rewrite it. */
#define WEAK_ADDRESS(symbol)                                                                       \
    __extension__({                                                                                \
        static __typeof__(&(symbol)) const volatile held_address = &(symbol);                      \
        held_address;                                                                              \
    })

#define CONTAINER_OF(pointer, type, member)                                                        \
    ((type *)(void *)(((char *)(pointer)) - offsetof(type, member)))

/* Whether a block remembers who asked for it. */
#define CALLERS_ARE_KEPT (KHEAP_SITES || KHEAP_GUARD)

/* When optimising for size, OUTLINE leaves the choice to the compiler, unless the library records
 * callers and so depends on its frames. */
#if defined(__OPTIMIZE_SIZE__) && !CALLERS_ARE_KEPT
#define OUTLINE static __attribute__((__unused__))
#else
#define OUTLINE static __attribute__((__noinline__, __unused__))
#endif

/* Gives the calling function a stack frame, whatever the flags, so that a walk of the stack can
 * pass through it. */
ALWAYS_INLINE void keep_frame(void)
{
#if KHEAP_SITES && defined(KHEAP_SITE_DEPTH) && KHEAP_SITE_DEPTH > 1
    __asm__ volatile("" ::"r"(__builtin_frame_address(0)));
#endif
}

/* The `caller` that one of the library's own wrappers, such as malloc, passes to
 * kheap_alloc_for. */
ALWAYS_INLINE void *wrappers_caller(void)
{
    keep_frame();
    return CALLERS_ARE_KEPT ? __builtin_return_address(0) : NULL;
}

/* A word of heap memory, which may be accessed as any other type too. */
typedef size_t MAY_ALIAS heap_word_t;

#define WORD_BITS (sizeof(size_t) * 8)
#define PAGE ((size_t)KHEAP_PAGE_SIZE)
#define GRAIN ((size_t)KHEAP_ALIGNMENT) /* the unit in which blocks are placed: 16 bytes */

INLINE size_t min_size(size_t a, size_t b)
{
    return a < b ? a : b;
}

INLINE size_t max_size(size_t a, size_t b)
{
    return a > b ? a : b;
}

INLINE bool is_power_of_two(size_t n)
{
    return n && !(n & (n - 1));
}

INLINE size_t round_down(size_t n, size_t power)
{
    return n & ~(power - 1);
}

INLINE size_t round_up(size_t n, size_t power)
{
    return round_down(n + power - 1, power);
}

/* Bytes from `address` up to the next multiple of `power`. */
INLINE size_t padding(const void *address, size_t power)
{
    return -(uintptr_t)address & (power - 1);
}

INLINE bool is_valid_range(const void *memory, size_t size)
{
    return memory && size <= -(uintptr_t)memory;
}

/* Fills `size` bytes, a multiple of a word, with `value`. The time bounds cannot depend on somebody
 * else's memset, so this has its own loop. */
OUTLINE void fill_words(void *memory, size_t size, size_t value)
{
    volatile heap_word_t *word = memory, *end = word + size / sizeof *word;
    for (volatile heap_word_t *fours = word + size / sizeof *word / 4 * 4; word != fours; word += 4)
        word[0] = value, word[1] = value, word[2] = value, word[3] = value;
    while (word != end)
        *word++ = value;
}

/* Scatters the bits of `n` into the high end of a word: Fibonacci hashing. */
INLINE size_t scatter(size_t n)
{
    return n * (size_t)(0x9e3779b97f4a7c15u >> (64 - WORD_BITS));
}

/* A node's priority in a treap: a hash of its address, and different for every address. It scatters
 * twice, as one multiplication leaves evenly spaced addresses in long runs. */
OUTLINE size_t treap_priority(const void *node)
{
    size_t hash = scatter((uintptr_t)node);
    return scatter(hash ^ hash >> WORD_BITS / 2);
}

/* lowest_bit and highest_bit take a word that is not 0. Where the target has no instruction for
 * them the builtins would call libgcc, so there they use tables. */
#if !defined(KHEAP_TABLE_SCANS) &&                                                                 \
    (defined(__riscv_zbb) || defined(__x86_64__) || defined(__i386__) || defined(__aarch64__))

/* Where a long is narrower than a pointer, as under UEFI, a long long is as wide. */
#if __SIZEOF_SIZE_T__ == __SIZEOF_LONG__
#define builtin_ctz_word __builtin_ctzl
#define builtin_clz_word __builtin_clzl
#else
#define builtin_ctz_word __builtin_ctzll
#define builtin_clz_word __builtin_clzll
#endif

INLINE size_t lowest_bit(size_t word)
{
    return (size_t)builtin_ctz_word(word);
}

INLINE size_t highest_bit(size_t word)
{
    return WORD_BITS - 1 - (size_t)builtin_clz_word(word);
}

#else

/* Every window of a de Bruijn sequence is different, so the top bits of the shifted sequence tell
 * by how much it was shifted. */
INLINE size_t lowest_bit(size_t word)
{
#if SIZE_MAX > UINT32_MAX
    static const uint8_t shift_of[64] = {
        0,  1,  2,  7,  3,  13, 8,  19, 4,  25, 14, 28, 9,  34, 20, 40, 5,  17, 26, 38, 15, 46,
        29, 48, 10, 31, 35, 54, 21, 50, 41, 57, 63, 6,  12, 18, 24, 27, 33, 39, 16, 37, 45, 47,
        30, 53, 49, 56, 62, 11, 23, 32, 36, 44, 52, 55, 61, 22, 43, 51, 60, 42, 59, 58};
    return shift_of[(word & -word) * 0x0218a392cd3d5dbfu >> 58];
#else
    static const uint8_t shift_of[32] = {0,  1,  2,  6,  3,  11, 7,  16, 4,  14, 12,
                                         21, 8,  23, 17, 26, 31, 5,  10, 15, 13, 20,
                                         22, 25, 30, 9,  19, 24, 29, 18, 28, 27};
    return shift_of[(word & -word) * 0x04653adfu >> 27];
#endif
}

INLINE size_t highest_bit(size_t word)
{
    static const uint8_t log_of[64] = {0, 0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3, 3,
                                       4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4, 4,
                                       5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5,
                                       5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5, 5};
    size_t skipped = 0;
    for (; unlikely(word >= 64); word >>= 6)
        skipped += 6;
    return skipped + log_of[word];
}

#endif

/* The least n with 2^n >= size, for a size above 1. */
INLINE size_t order_of(size_t size)
{
    return highest_bit(size - 1) + 1;
}

#endif
