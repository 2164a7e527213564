/* Which libc the standard names are standing in for, and what they use of it. */
#ifndef KHEAP_LIBC_H
#define KHEAP_LIBC_H

#include "../sync/shared.h"

/* A kernel may be built by a compiler that has a libc's headers, yet link with none. */
#if __has_include(<errno.h>) && (__STDC_HOSTED__ || __has_include(<picolibc.h>))
#include <errno.h>
#define set_errno(number) (errno = (number))
#else
#define ENOMEM 12
#define EINVAL 22
#define set_errno(number) ((void)(number))
#endif

#if defined(__PICOLIBC__) || defined(_PICOLIBC__)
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
void *sbrk(intptr_t increment) __attribute__((__weak__));
#define libc_has_sbrk() (WEAK_ADDRESS(sbrk) != NULL)
#define libc_sbrk WEAK_ADDRESS(sbrk)
#endif

/* An RTOS makes newlib's malloc safe for its tasks by defining these two. */
#if defined(LIBC_IS_NEWLIB) && !KHEAP_SMP
#define libc_lock() __malloc_lock(_REENT)
#define libc_unlock() __malloc_unlock(_REENT)
#else
#define libc_lock() ((void)0)
#define libc_unlock() ((void)0)
#endif

#endif
