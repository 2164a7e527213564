/* The start of the library's translation unit. Another kernel's build may have forced its own
 * headers in before this, with macros that clash with the library's names. So this file first
 * includes the port and wraps the user's macros, while names still mean what those expect. Then it
 * undefines what could clash. From there on, the library takes nothing from those headers but the
 * integer types, which are checked at the end. */
#ifndef KHEAP_PRELUDE_H
#define KHEAP_PRELUDE_H

#include "include/kheap.h"

#if KHEAP_SMP && defined(KHEAP_PORT)
#include KHEAP_PORT
#endif

#ifdef KHEAP_PORT_LOCK
#define KHEAP_HAS_PORT_LOCK 1
#else
#define KHEAP_HAS_PORT_LOCK 0
#define KHEAP_PORT_LOCK() ((void)0)
#define KHEAP_PORT_UNLOCK() ((void)0)
#endif

__attribute__((__always_inline__, __unused__)) static inline void kheap_take_port_lock(void)
{
    KHEAP_PORT_LOCK();
}

__attribute__((__always_inline__, __unused__)) static inline void kheap_drop_port_lock(void)
{
    KHEAP_PORT_UNLOCK();
}

#if KHEAP_POISON && defined(KHEAP_POISON_MEMORY) && defined(KHEAP_UNPOISON_MEMORY)
static inline void kheap_call_poison(void *address, size_t size)
{
    KHEAP_POISON_MEMORY(address, size);
}

static inline void kheap_call_unpoison(void *address, size_t size)
{
    KHEAP_UNPOISON_MEMORY(address, size);
}
#endif

/* `make dist` undefines every name that the library defines, here. */

/* Builds other than `make dist` undefine only the names that kernels are known to have. */
#undef ALWAYS_INLINE
#undef ASSUME
#undef CACHE_LINE
#undef CACHE_SIZE
#undef COLD
#undef CONTAINER_OF
#undef CPU_COUNT
#undef INLINE
#undef MAY_ALIAS
#undef NEVER_INLINE
#undef PAGE
#undef WORD_BITS
#undef current
#undef irq_restore
#undef irq_save
#undef likely
#undef this_cpu
#undef unlikely

/* Another kernel may have functions of these names, which cannot be undefined. */
#undef is_power_of_two
#undef round_down
#undef round_up
#define is_power_of_two kheap_is_power_of_two
#define round_down kheap_round_down
#define round_up kheap_round_up

/* A kernel's own <stdint.h> may lack a limit, or have it wrong. The compiler knows. */
#undef INT8_MIN
#undef INT8_MAX
#undef UINT8_MAX
#undef INT32_MAX
#undef UINT32_MAX
#undef INT64_MAX
#undef PTRDIFF_MAX
#undef UINTPTR_MAX
#undef SIZE_MAX
#define INT8_MIN (-INT8_MAX - 1)
#define INT8_MAX __INT8_MAX__
#define UINT8_MAX __UINT8_MAX__
#define INT32_MAX __INT32_MAX__
#define UINT32_MAX __UINT32_MAX__
#define INT64_MAX __INT64_MAX__
#define PTRDIFF_MAX __PTRDIFF_MAX__
#define UINTPTR_MAX __UINTPTR_MAX__
#define SIZE_MAX __SIZE_MAX__

#define KHEAP_CHECK_INTEGERS(signed_type, unsigned_type, bytes)                                    \
    _Static_assert(sizeof(signed_type) == (bytes) && (signed_type)(-1) < 1,                        \
                   "this tree's " #signed_type " has the wrong width or sign");                    \
    _Static_assert(sizeof(unsigned_type) == (bytes) && (unsigned_type)(-1) > 1,                    \
                   "this tree's " #unsigned_type " has the wrong width or sign")

KHEAP_CHECK_INTEGERS(int8_t, uint8_t, 1);
KHEAP_CHECK_INTEGERS(int16_t, uint16_t, 2);
KHEAP_CHECK_INTEGERS(int32_t, uint32_t, 4);
KHEAP_CHECK_INTEGERS(int64_t, uint64_t, 8);
KHEAP_CHECK_INTEGERS(ptrdiff_t, uintptr_t, sizeof(void *));
KHEAP_CHECK_INTEGERS(ptrdiff_t, size_t, sizeof(void *));
_Static_assert((bool)2 == 1 && true == 1 && false == 0, "this tree's bool is not C's _Bool");

#endif
