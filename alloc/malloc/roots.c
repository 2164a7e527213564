/* kheap_malloc_scan: a scan for leaks that finds its own roots. On Linux with glibc they are the
 * process's writable mappings, and with picolibc the sections of its linker script. Elsewhere the
 * scan fails. */
#include "../include/kheap_scan.h"
#include "calls.h"

/* Runs a scan with a root that ends before it starts. That scan fails, and so the next dump says
 * that the roots were bad. */
static size_t fail_for_want_of_roots(kheap_t *heap)
{
    static const char bytes[1];
    return heap ? kheap_scan(heap, &(kheap_root_t){bytes + 1, bytes}, 1, NULL, 0)
                : KHEAP_SCAN_FAILED;
}

#if defined(LIBC_IS_GLIBC) && defined(__linux__)
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

/* The preload library's KHEAP_MALLOC_BLOCKS defines these two hooks. */
#ifndef malloc_stop_threads
#define malloc_stop_threads() ((void)0)
#define malloc_resume_threads() ((void)0)
#endif

/* SPARE_ROOTS leaves room for mappings that other threads make between counting and listing. */
#define SPARE_ROOTS 16

/* Parses a line of /proc/self/maps, "start-end permissions ...", and returns whether the mapping is
 * private and writable. If it is the main stack and this thread runs on it, only the part in use
 * becomes a root. */
static bool mapping_as_root(const char *line, kheap_root_t *root)
{
    char *rest;
    uintptr_t start = strtoul(line, &rest, 16);
    if (*rest)
        rest++; /* skips the hyphen */
    uintptr_t end = strtoul(rest, &rest, 16);
    bool is_own_stack = strstr(rest, " [stack]") && (uintptr_t)&rest - start < end - start;
    *root = (kheap_root_t){is_own_stack ? NULL : (void *)start, (void *)end};
    return !strncmp(rest, " rw-p", 5) || !strncmp(rest, " rwxp", 5);
}

/* Writes up to `capacity` roots. Returns how many there are in all, or 0 if the list cannot be
 * read. It avoids stdio, which would allocate. */
OUTLINE size_t list_mappings(kheap_root_t *roots, size_t capacity)
{
    int file = open("/proc/thread-self/maps", O_RDONLY); /* the first thread may have ended */
    if (file < 0)
        file = open("/proc/self/maps", O_RDONLY);
    if (file < 0)
        return 0;
    char chunk[512], line[128];
    size_t count = 0, length = 0;
    ssize_t got;
    while ((got = read(file, chunk, sizeof chunk)) > 0)
        for (const char *at = chunk; at < chunk + got; at++) {
            if (*at != '\n') {
                line[length] = *at;
                length = min_size(length + 1, sizeof line - 1); /* a long line is cut short */
                continue;
            }
            line[length] = '\0';
            length = 0;
            kheap_root_t root;
            if (!mapping_as_root(line, &root))
                continue;
            if (count < capacity)
                roots[count] = root;
            count++;
        }
    close(file);
    return got ? 0 : count;
}

static size_t scan_mappings(kheap_t *heap)
{
    size_t capacity = list_mappings(NULL, 0) + SPARE_ROOTS;
    kheap_root_t roots[capacity];
    /* The array is cleared because it is on the stack, where the scan reads it too. */
    __builtin_memset(roots, 0, sizeof roots);
    size_t count = list_mappings(roots, capacity);
    return count && count <= capacity ? kheap_scan(heap, roots, count, NULL, 0)
                                      : fail_for_want_of_roots(heap);
}

size_t kheap_malloc_scan(void)
{
    kheap_t *heap = kheap_malloc_heap();
    if (!heap)
        return KHEAP_SCAN_FAILED;
    libc_lock();
    malloc_stop_threads();
    size_t lost = scan_mappings(heap);
    malloc_resume_threads();
    libc_unlock();
    return lost;
}

#elif defined(LIBC_IS_PICOLIBC)

extern char __data_start[] __attribute__((__weak__)), __bss_end[] __attribute__((__weak__)),
    __stack[] __attribute__((__weak__));

size_t kheap_malloc_scan(void)
{
    kheap_t *heap = kheap_malloc_heap();
    kheap_root_t roots[] = {{WEAK_ADDRESS(__data_start), WEAK_ADDRESS(__bss_end)},
                            {NULL, WEAK_ADDRESS(__stack)}};
    if (!heap || !roots[0].start || !roots[0].end || !roots[1].end)
        return fail_for_want_of_roots(heap);
    libc_lock();
    size_t lost = kheap_scan(heap, roots, 2, NULL, 0);
    libc_unlock();
    return lost;
}

#else

size_t kheap_malloc_scan(void)
{
    return fail_for_want_of_roots(kheap_malloc_heap());
}

#endif
