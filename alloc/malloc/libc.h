/* Everything that depends on which libc's allocator is being replaced: glibc's, newlib's,
 * picolibc's, or none. The rest of this folder gets errno, sbrk, the libc's lock and its habits
 * from here. */
#ifndef KHEAP_LIBC_H
#define KHEAP_LIBC_H

#include "../sync/shared.h"

/* A kernel may be built by a compiler that has a libc's headers, yet link with no libc. So
 * -ffreestanding is taken to mean that there is none, unless the user sets KHEAP_MALLOC_LIBC or has
 * asked for picolibc's headers. */
#ifndef KHEAP_MALLOC_LIBC
#if __has_include(<errno.h>) && (__STDC_HOSTED__ || __has_include(<picolibc.h>))
#define KHEAP_MALLOC_LIBC 1
#else
#define KHEAP_MALLOC_LIBC 0
#endif
#endif

#if KHEAP_MALLOC_LIBC
#include <errno.h>
#define get_errno() errno
#define set_errno(number) (errno = (number))
#else
#define ENOMEM 12
#define EINVAL 22
#define get_errno() 0
#define set_errno(number) ((void)(number))
#endif

#if !KHEAP_MALLOC_LIBC
#elif defined(__PICOLIBC__) || defined(_PICOLIBC__)
#define LIBC_IS_PICOLIBC 1
#elif defined(__NEWLIB__)
#define LIBC_IS_NEWLIB 1
#elif defined(__GLIBC__)
#define LIBC_IS_GLIBC 1
#endif

#if defined(LIBC_IS_PICOLIBC) || defined(LIBC_IS_NEWLIB) || defined(LIBC_IS_GLIBC)
#define LIBC_HAS_MALLINFO 1
#include <malloc.h>
#include <stdio.h>
#endif

#ifdef LIBC_IS_NEWLIB
#include <reent.h>
#define libc_has_sbrk() true
#define libc_sbrk(increment) _sbrk_r(_REENT, increment)
#else
void *sbrk(__INTPTR_TYPE__ increment) __attribute__((__weak__));
#define libc_has_sbrk() (WEAK_ADDRESS(sbrk) != NULL)
#define libc_sbrk WEAK_ADDRESS(sbrk)
#endif

/* If newlib's allocator were linked after all, the program would have two heaps. Its full and its
 * nano version each define one of these two names, so the link fails, and prints the warning
 * below. */
#if !KHEAP_MALLOC_LIBC && __has_include(<newlib.h>) && defined(__ELF__)
char __malloc_av_ = 1, __malloc_free_list = 1; /* NOLINT(bugprone-reserved-identifier) */
__asm__(".pushsection .gnu.warning._malloc_r\n"
        ".string \"kheap.c was compiled with -ffreestanding, so it cannot replace newlib's malloc. "
        "Compile it with -DKHEAP_MALLOC_LIBC=1.\"\n.popsection");
#endif

/* ---- The libc's lock ----
 *
 * libc_lock takes the lock that the libc's own allocator would take. Its holder may take it again.
 * With KHEAP_SMP it does nothing: the heap has a lock of its own, and an interrupt handler that
 * allocates must not take a mutex. */

#if KHEAP_SMP || !KHEAP_MALLOC_LIBC
#define libc_lock() ((void)0)
#define libc_unlock() ((void)0)

#elif defined(LIBC_IS_NEWLIB)
#define libc_lock() __malloc_lock(_REENT)
#define libc_unlock() __malloc_unlock(_REENT)

#elif defined(LIBC_IS_PICOLIBC)
#include <sys/lock.h>
#define libc_lock __LIBC_LOCK
#define libc_unlock __LIBC_UNLOCK

#elif __has_include(<pthread.h>)
#include <pthread.h>

static pthread_mutex_t libc_mutex = PTHREAD_MUTEX_INITIALIZER;
static _Thread_local __attribute__((__tls_model__("initial-exec"))) size_t libc_lock_depth;

static void libc_lock_mutex(void)
{
    if (libc_lock_depth++ == 0)
        pthread_mutex_lock(&libc_mutex);
}

static void libc_unlock_mutex(void)
{
    if (--libc_lock_depth == 0)
        pthread_mutex_unlock(&libc_mutex);
}

/* A child must not inherit a heap that another thread was in the middle of changing. */
__attribute__((__constructor__(101))) static void libc_lock_around_fork(void)
{
    pthread_atfork(libc_lock_mutex, libc_unlock_mutex, libc_unlock_mutex);
}

#define libc_lock libc_lock_mutex
#define libc_unlock libc_unlock_mutex

#else
#define libc_lock() ((void)0)
#define libc_unlock() ((void)0)
#endif

/* ---- Habits in which the libcs differ ---- */

#ifdef LIBC_IS_PICOLIBC
#define MALLOC_CLEARS 1
#define MEMALIGN_ROUNDS_UP 0
#else
#define MALLOC_CLEARS 0
#define MEMALIGN_ROUNDS_UP 1
#endif

/* Full newlib's realloc(p, 0) returns a block, and nano newlib's frees. Some nano builds do not say
 * which allocator they have, but all of them have the small printf. */
#if defined(LIBC_IS_NEWLIB) && !defined(_NANO_MALLOC) && !defined(_NANO_FORMATTED_IO)
#define REALLOC_TO_0_FREES 0
#else
#define REALLOC_TO_0_FREES 1
#endif

#if (defined(LIBC_IS_GLIBC) && __GLIBC__ == 2 && __GLIBC_MINOR__ < 38) ||                          \
    defined(LIBC_IS_PICOLIBC) || defined(LIBC_IS_NEWLIB)
#define ALIGNED_ALLOC_IS_MEMALIGN 1
#else
#define ALIGNED_ALLOC_IS_MEMALIGN 0
#endif

#endif
