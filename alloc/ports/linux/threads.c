/* The threads' side of port.h: handing out CPU numbers, locking the heap, and keeping both safe
 * across fork.
 *
 * Locks are taken in this order: those of other libraries' fork handlers, stdio's list of streams,
 * number 0, the heap. A thread may allocate while it holds any of the earlier ones. */
#define _GNU_SOURCE
#include <kheap_malloc.h>
#include <kheap_scopes.h>

#include <alloca.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <string.h>

#include "port.h"

/* These names are glibc's. Its fork locks stdio's list of streams only after the fork handlers have
 * run, which is the wrong order, so before_fork locks it first. That lock may be taken twice. */
/* NOLINTNEXTLINE(bugprone-reserved-identifier) */
__attribute__((weak)) void _IO_list_lock(void), _IO_list_unlock(void), _IO_list_resetlock(void);
/* NOLINTNEXTLINE(bugprone-reserved-identifier) */
__attribute__((weak)) extern char __libc_single_threaded;

THREAD_LOCAL unsigned thread_number;
static THREAD_LOCAL bool stays_on_0, holds_0, fork_holds_locks;

static pthread_mutex_t number_0 = PTHREAD_MUTEX_INITIALIZER,
                       heap_mutex = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;
static atomic_bool is_taken[KHEAP_MAX_CPUS], has_key;
static pthread_key_t key;

/* Held locks are counted only so that a signal's dump can wait for them, and a dump needs an
 * observer. */
#define WATCHES_LOCKS (KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS)

static THREAD_LOCAL volatile sig_atomic_t locks_held, deferred_signal;

static void lock(pthread_mutex_t *mutex)
{
    if (WATCHES_LOCKS)
        locks_held++;
    pthread_mutex_lock(mutex);
}

static void unlock(pthread_mutex_t *mutex)
{
    pthread_mutex_unlock(mutex);
    if (!WATCHES_LOCKS)
        return;
    sig_atomic_t still_held = --locks_held;
    if (!still_held && deferred_signal) {
        int number = deferred_signal;
        deferred_signal = 0;
        raise(number);
    }
}

bool threads_defer_signal(int number)
{
    if (locks_held)
        deferred_signal = number;
    return locks_held;
}

/* Returns how many bytes below the caller's frame can safely be wiped. This function allocates. */
static size_t stack_to_wipe(void)
{
    const size_t kept = (size_t)32 << 10, margin = (size_t)8 << 10;
    pthread_attr_t attributes;
    void *bottom;
    size_t size;
    if (pthread_getattr_np(pthread_self(), &attributes))
        return 0;
    pthread_attr_getstack(&attributes, &bottom, &size);
    pthread_attr_destroy(&attributes);
    size_t room = (uintptr_t)&size - (uintptr_t)bottom;
    if (room <= margin || room >= size)
        return 0;
    return room - margin < kept ? room - margin : kept;
}

/* glibc keeps the top of a dead thread's stack for the next thread, and a scan would take what is
 * left there for roots. The wipe must come after the thread's last call of the heap, because each
 * call leaves addresses behind. */
__attribute__((noinline)) static void wipe_dead_stack(size_t size)
{
    explicit_bzero(alloca(size), size);
}

static void end_thread(void *unused)
{
    (void)unused;
    size_t dead_stack = KHEAP_SCAN ? stack_to_wipe() : 0;
#if KHEAP_SCOPES
    /* The next thread to get this number must not inherit the scope. */
    kheap_scope_enter(kheap_malloc_heap(), KHEAP_NO_SCOPE);
#endif
    kheap_flush_cpu(kheap_malloc_heap());
    unsigned number = thread_number;
    thread_number = 0;
    stays_on_0 = true;
    is_taken[number] = false;
    if (dead_stack)
        wipe_dead_stack(dead_stack);
}

/* Setting `key` makes end_thread run when the thread ends. It is the process's first key, so
 * setting it does not allocate. */
static bool take_number(void)
{
    for (unsigned number = 1; number < KHEAP_MAX_CPUS; number++)
        if (!is_taken[number] && !atomic_exchange(&is_taken[number], true)) {
            thread_number = number;
            pthread_setspecific(key, &key);
            return true;
        }
    stays_on_0 = true;
    return false;
}

uintptr_t threads_enter(void)
{
    if (holds_0 || (has_key && !stays_on_0 && take_number()))
        return false;
    lock(&number_0);
    holds_0 = true;
    return true;
}

void threads_leave(void)
{
    holds_0 = false;
    unlock(&number_0);
}

void threads_lock_heap(void)
{
    lock(&heap_mutex);
}

void threads_unlock_heap(void)
{
    unlock(&heap_mutex);
}

/* A process with one thread needs no locks to fork, and must not take them: it may be forking in a
 * signal handler, with a lock held already. */
static void before_fork(void)
{
    fork_holds_locks = !&__libc_single_threaded || !__libc_single_threaded;
    if (!fork_holds_locks)
        return;
    kheap_malloc_heap(); /* makes the heap now, so that no child finds it half made */
    if (_IO_list_lock)
        _IO_list_lock();
    lock(&number_0);
    threads_lock_heap();
}

static void after_fork(void (*free_streams)(void))
{
    if (!fork_holds_locks)
        return;
    threads_unlock_heap();
    unlock(&number_0);
    if (free_streams)
        free_streams();
}

static void in_parent(void)
{
    after_fork(_IO_list_unlock);
}

/* The parent's other threads may have been in the middle of using their caches, so their numbers
 * stay taken in the child. */
static void in_child(void)
{
    after_fork(_IO_list_resetlock);
}

/* The library is linked to be initialised first, so these fork handlers are the first to be
 * registered. That makes them the last to run before a fork, and the first after it. */
__attribute__((constructor)) static void watch_threads(void)
{
    has_key = pthread_key_create(&key, end_thread) == 0;
    pthread_atfork(before_fork, in_parent, in_child);
}
