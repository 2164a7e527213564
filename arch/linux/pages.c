/* The port behind libkheap-preload.so: a Linux process as the machine, and threads as its CPUs.
 *
 * "Interrupts off" is a mutex, so a thread that waits for the heap's lock sleeps instead of
 * spinning. A fork holds it, which leaves the child a sound heap. A cache that another thread had
 * claimed stays claimed in the child, where every call goes around it. */
#define _DEFAULT_SOURCE
#include <kheap_malloc.h>

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "../../alloc/sync/atomics.h"

#define LEAST_GRANT ((size_t)1 << 20)

/* The kernel maps downwards. Starting this far below, the heap can grow upwards in one piece. */
#define HEADROOM ((uintptr_t)1 << (sizeof(void *) > 4 ? 38 : 29))

#define THREAD_LOCAL _Thread_local __attribute__((tls_model("initial-exec")))

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static THREAD_LOCAL bool holds_mutex;
static THREAD_LOCAL unsigned cpu_plus_1;
static atomic_uint threads;
static atomic_size_t next_grant; /* only a hint */

unsigned kheap_port_cpu(void)
{
    if (!cpu_plus_1)
        cpu_plus_1 = threads++ % KHEAP_MAX_CPUS + 1;
    return cpu_plus_1 - 1;
}

uintptr_t kheap_port_irq_save(void)
{
    if (holds_mutex)
        return false;
    pthread_mutex_lock(&mutex);
    return holds_mutex = true;
}

void kheap_port_irq_restore(uintptr_t state)
{
    if (!state)
        return;
    holds_mutex = false;
    pthread_mutex_unlock(&mutex);
}

static void *map_pages(void *context, size_t needed, size_t *granted)
{
    (void)context;
    int saved_errno = errno;
    *granted = (needed + LEAST_GRANT - 1) / LEAST_GRANT * LEAST_GRANT;
    void *pages = mmap((void *)next_grant, *granted, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    errno = saved_errno;
    if (pages == MAP_FAILED)
        return NULL;
    uintptr_t end = (uintptr_t)pages + *granted;
    next_grant = next_grant || end <= HEADROOM ? end : end - HEADROOM;
    return pages;
}

static void unmap_pages(void *context, void *pages, size_t size)
{
    (void)context;
    uintptr_t end = (uintptr_t)pages + size;
    munmap(pages, size);
    (void)atomics_swap_if(&next_grant, &end, (uintptr_t)pages, relaxed);
}

static void report_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    dprintf(STDERR_FILENO, "kheap: %s of %p (%zu bytes), called from %p\n",
            kheap_fault_name(fault->kind), fault->address, fault->size, fault->caller);
    abort();
}

kheap_t *kheap_malloc_make_heap(void)
{
    size_t size;
    void *memory = map_pages(NULL, LEAST_GRANT, &size);
    kheap_config_t config = {.grow = map_pages, .release = unmap_pages, .on_fault = report_fault};
    return memory ? kheap_create(memory, size, &config) : NULL;
}

static void before_fork(void)
{
    kheap_port_irq_save();
}

static void after_fork(void)
{
    kheap_port_irq_restore(true);
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(before_fork, after_fork, after_fork);
}
