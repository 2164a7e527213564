/* KHEAP_POISON tells a memory checker that all of the heap's memory is out of bounds, except the
 * user's bytes. The library's own tags and links lie in that memory, so its accesses must go
 * unchecked. kheap.c sees to that for AddressSanitizer, and unchecked_begin and unchecked_end do
 * for Valgrind. */
#ifndef KHEAP_POISON_H
#define KHEAP_POISON_H

#include "base.h"

#if !KHEAP_POISON
#define poison_memory(address, size) ((void)0)
#define unpoison_memory(address, size) ((void)0)
#elif defined(KHEAP_POISON_MEMORY) != defined(KHEAP_UNPOISON_MEMORY)
#error "define both KHEAP_POISON_MEMORY and KHEAP_UNPOISON_MEMORY, or neither"
#elif defined(KHEAP_POISON_MEMORY)
#define poison_memory kheap_call_poison
#define unpoison_memory kheap_call_unpoison
#else

/* These are weak, so that one build of the library serves programs with and without the
 * sanitizer. */
/* NOLINTBEGIN(bugprone-reserved-identifier) */
void __asan_poison_memory_region(const volatile void *, size_t) __attribute__((__weak__));
void __asan_unpoison_memory_region(const volatile void *, size_t) __attribute__((__weak__));
/* NOLINTEND(bugprone-reserved-identifier) */

HELPER void poison_memory(void *address, size_t size)
{
    if (WEAK_ADDRESS(__asan_poison_memory_region))
        WEAK_ADDRESS(__asan_poison_memory_region)(address, size);
}

HELPER void unpoison_memory(void *address, size_t size)
{
    if (WEAK_ADDRESS(__asan_unpoison_memory_region))
        WEAK_ADDRESS(__asan_unpoison_memory_region)(address, size);
}
#endif

/* Valgrind reports nothing between these two calls. Pairs of them may nest. */
HELPER void unchecked_begin(void)
{
#if KHEAP_POISON && defined(VALGRIND_DISABLE_ERROR_REPORTING)
    VALGRIND_DISABLE_ERROR_REPORTING;
#endif
}

HELPER void unchecked_end(void)
{
#if KHEAP_POISON && defined(VALGRIND_DISABLE_ERROR_REPORTING)
    VALGRIND_ENABLE_ERROR_REPORTING;
#endif
}

/* memset and memmove for memory that may be poisoned. A sanitizer's versions of those check their
 * arguments, whoever calls them. */
#if KHEAP_POISON
HELPER void unchecked_fill(void *memory, int value, size_t size)
{
    for (volatile uint8_t *byte = memory; size; size--)
        *byte++ = (uint8_t)value;
}

HELPER void unchecked_move(void *to, const void *from, size_t size)
{
    for (size_t done = 0; done < size; done++) {
        size_t at = (uintptr_t)to < (uintptr_t)from ? done : size - 1 - done;
        ((volatile uint8_t *)to)[at] = ((const uint8_t *)from)[at];
    }
}
#else
#define unchecked_fill __builtin_memset
#define unchecked_move __builtin_memmove
#endif

#endif
