/* The less common functions of each libc's allocator. If one of them were left out, a call to it
 * would link the libc's own heap into the program, or report on that empty heap. */
#include "calls.h"

#ifdef LIBC_HAS_MALLINFO

static kheap_stats_t standard_stats(void (*gather)(kheap_t *, kheap_stats_t *))
{
    kheap_stats_t stats = {0};
    libc_lock();
    kheap_t *heap = kheap_malloc_heap();
    if (heap)
        gather(heap, &stats);
    libc_unlock();
    return stats;
}

/* Defines mallinfo or mallinfo2. As in the libcs, whatever is not free counts as in use. */
#define DEFINE_MALLINFO(name)                                                                      \
    struct name name(void)                                                                         \
    {                                                                                              \
        kheap_stats_t stats = standard_stats(kheap_stats_of_free);                                 \
        struct name info = {0};                                                                    \
        info.arena = (__typeof__(info.arena))stats.total;                                          \
        info.ordblks = (__typeof__(info.arena))stats.free_blocks;                                  \
        info.hblkhd = (__typeof__(info.arena))malloc_mapped_bytes();                               \
        info.uordblks = (__typeof__(info.arena))(stats.total - stats.free);                        \
        info.fordblks = (__typeof__(info.arena))stats.free;                                        \
        return info;                                                                               \
    }

DEFINE_MALLINFO(mallinfo)

/* mallopt has nothing to tune, so it accepts any parameter, as glibc's does. */
int mallopt(int parameter, int value)
{
    (void)parameter, (void)value;
    return 1;
}

/* fprintf is weak, so that malloc_stats does not link stdio into firmware that prints nothing. */
#ifndef LIBC_IS_GLIBC
#pragma weak fprintf
#endif
#ifdef LIBC_IS_PICOLIBC
#pragma weak stderr
#define libc_stderr (*WEAK_ADDRESS(stderr))
#else
#define libc_stderr stderr
#endif

void malloc_stats(void)
{
    int (*print)(FILE *, const char *, ...) = WEAK_ADDRESS(fprintf);
    kheap_stats_t stats = standard_stats(kheap_stats);
    if (print)
        print(libc_stderr, "kheap: %lu bytes, of which %lu are in %lu blocks\n",
              (unsigned long)(stats.total + malloc_mapped_bytes()),
              (unsigned long)(stats.used + malloc_mapped_bytes()), (unsigned long)stats.blocks);
}

#if CALLERS_ARE_KEPT
/* The libc's strdup and strndup have no frame pointers, and would hide their callers from the sites
 * and the guard. These replacements are weak, because the program may have its own. */
static char *duplicate_for(const char *text, size_t most, void *caller)
{
    size_t length = 0;
    while (length < most && text[length])
        length++;
    char *copy = malloc_for(length + 1, caller);
    if (!copy)
        return NULL;
    copy[length] = '\0';
    return __builtin_memcpy(copy, text, length);
}

__attribute__((__weak__)) char *strdup(const char *text)
{
    return duplicate_for(text, SIZE_MAX, wrappers_caller());
}

__attribute__((__weak__)) char *strndup(const char *text, size_t most)
{
    return duplicate_for(text, most, wrappers_caller());
}
#endif

void cfree(void *block);
void cfree(void *block)
{
    free(block);
}
#endif

#if defined(LIBC_IS_NEWLIB) || defined(LIBC_IS_PICOLIBC)
/* The libc's reallocf is replaced because it frees twice for size 0, and counts on its own
 * allocator to overlook that. */
static void *reallocf_for(void *block, size_t size, void *caller)
{
    void *resized = realloc_for(block, size, caller);
    if (!resized && (size || !REALLOC_TO_0_FREES))
        free(block);
    return resized;
}

__attribute__((__weak__)) void *reallocf(void *block, size_t size)
{
    return reallocf_for(block, size, wrappers_caller());
}
#endif

#ifdef LIBC_IS_GLIBC
#if __GLIBC_PREREQ(2, 33)
DEFINE_MALLINFO(mallinfo2)
#endif

int malloc_info(int options, FILE *file)
{
    if (options) {
        set_errno(EINVAL);
        return -1;
    }
    kheap_stats_t stats = standard_stats(kheap_stats_of_free);
    fprintf(
        file,
        "<malloc version=\"1\">\n<total type=\"rest\" count=\"%zu\" size=\"%zu\"/>\n"
        "<total type=\"mmap\" size=\"%zu\"/>\n<system type=\"current\" size=\"%zu\"/>\n</malloc>\n",
        stats.free_blocks, stats.free, malloc_mapped_bytes(), stats.total);
    return 0;
}

/* Programs that wrap malloc reach glibc's allocator through these __libc_ names. */
#define DEFINE_LIBC_NAME(type, name, parameters, call)                                             \
    type __libc_##name parameters;                                                                 \
    type __libc_##name parameters                                                                  \
    {                                                                                              \
        call;                                                                                      \
    }

/* NOLINTBEGIN(bugprone-reserved-identifier) */
DEFINE_LIBC_NAME(void *, malloc, (size_t size), return malloc_for(size, wrappers_caller()))
DEFINE_LIBC_NAME(void, free, (void *block), free(block))
DEFINE_LIBC_NAME(void *, calloc, (size_t count, size_t size),
                 return calloc_for(count, size, wrappers_caller()))
DEFINE_LIBC_NAME(void *, realloc, (void *block, size_t size),
                 return realloc_for(block, size, wrappers_caller()))
DEFINE_LIBC_NAME(void *, memalign, (size_t align, size_t size),
                 return memalign_for(align, size, wrappers_caller()))
DEFINE_LIBC_NAME(void *, valloc, (size_t size), return memalign_for(PAGE, size, wrappers_caller()))
DEFINE_LIBC_NAME(void *, pvalloc, (size_t size), return pvalloc_for(size, wrappers_caller()))
/* NOLINTEND(bugprone-reserved-identifier) */
#endif

#ifdef LIBC_IS_NEWLIB
/* newlib's own code calls the reentrant names, such as _malloc_r. They report a failure in the
 * errno of the `reent` that they are given, as well as in the current one. */
static void *for_reent(struct _reent *reent, void *block)
{
    if (!block)
        reent->_errno = errno;
    return block;
}

#define DEFINE_REENTRANT(type, name, parameters, call)                                             \
    type _##name##_r parameters                                                                    \
    {                                                                                              \
        (void)reent;                                                                               \
        call;                                                                                      \
    }

typedef struct _reent *reent_t;

DEFINE_REENTRANT(void *, malloc, (reent_t reent, size_t size),
                 return for_reent(reent, malloc_for(size, wrappers_caller())))
DEFINE_REENTRANT(void, free, (reent_t reent, void *block), free(block))
DEFINE_REENTRANT(void, cfree, (reent_t reent, void *block), free(block))
DEFINE_REENTRANT(void *, calloc, (reent_t reent, size_t count, size_t size),
                 return for_reent(reent, calloc_for(count, size, wrappers_caller())))
DEFINE_REENTRANT(void *, realloc, (reent_t reent, void *block, size_t size),
                 return for_reent(reent, realloc_for(block, size, wrappers_caller())))
DEFINE_REENTRANT(void *, reallocf, (reent_t reent, void *block, size_t size),
                 return for_reent(reent, reallocf_for(block, size, wrappers_caller())))
DEFINE_REENTRANT(void *, memalign, (reent_t reent, size_t align, size_t size),
                 return for_reent(reent, memalign_for(align, size, wrappers_caller())))
DEFINE_REENTRANT(void *, valloc, (reent_t reent, size_t size),
                 return for_reent(reent, memalign_for(PAGE, size, wrappers_caller())))
DEFINE_REENTRANT(void *, pvalloc, (reent_t reent, size_t size),
                 return for_reent(reent, pvalloc_for(size, wrappers_caller())))
DEFINE_REENTRANT(size_t, malloc_usable_size, (reent_t reent, void *block),
                 return malloc_usable_size(block))
DEFINE_REENTRANT(int, malloc_trim, (reent_t reent, size_t keep), return malloc_trim(keep))
DEFINE_REENTRANT(struct mallinfo, mallinfo, (reent_t reent), return mallinfo())
DEFINE_REENTRANT(int, mallopt, (reent_t reent, int parameter, int value),
                 return mallopt(parameter, value))
DEFINE_REENTRANT(void, malloc_stats, (reent_t reent), malloc_stats())
DEFINE_REENTRANT(void, mstats, (reent_t reent, char *title), mstats(title))

void mstats(char *title)
{
    (void)title;
    malloc_stats();
}
#endif
