/* The one heap behind malloc and the other standard names. The program may choose it with
 * kheap_malloc_use. Otherwise the first call makes it, from the linker script's heap or from
 * sbrk. */
#include "../include/kheap_malloc.h"
#include "../include/kheap_sites.h"
#include "heap.h"
#include "libc.h"
#include "sbrk.h"

/* These macros set the capacities of the observers' tables. 0 means the default. */
#ifndef KHEAP_MALLOC_SITES
#define KHEAP_MALLOC_SITES 0
#endif
#ifndef KHEAP_MALLOC_SCOPES
#define KHEAP_MALLOC_SCOPES 0
#endif
#ifndef KHEAP_MALLOC_EVENTS
#define KHEAP_MALLOC_EVENTS 0
#endif

#define STANDARD_SITES_MAX 8192

/* SITE_BYTES is the size of a struct site, which is private to observe/. */
#define SITE_WORDS (KHEAP_SITE_DEPTH + 2 + (KHEAP_SCAN ? 4 : 0) + (KHEAP_EVENTS ? 1 : 0))
#define SITE_BYTES (SITE_WORDS * sizeof(size_t))

/* SBRK_FIRST is how much the heap first takes from sbrk. The observers' tables are a share of that
 * memory, so they need plenty. Without them it is one page, because an sbrk on bare metal may hand
 * out memory that the stack is going to need. */
#ifdef LIBC_IS_GLIBC
#define OBSERVERS_ROOM ((size_t)8 << 20)
#else
#define OBSERVERS_ROOM ((size_t)128 << 10)
#endif
#define HAS_TABLES (KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS)
#define SBRK_FIRST (HAS_TABLES ? OBSERVERS_ROOM : PAGE)
#define SBRK_LEAST ((size_t)256)

extern char __heap_start[] __attribute__((__weak__)), __heap_end[] __attribute__((__weak__));

static kheap_t *create_standard_heap(void *memory, size_t size, size_t room_for_sites, bool grows)
{
    size_t fitting = (size_t)1 << highest_bit(room_for_sites / SITE_BYTES | 4);
    kheap_config_t config = {
        .grow = grows ? grow_by_sbrk : NULL,
        .release = grows ? release_by_sbrk : NULL,
        .release_pages = true,
        .trim_from_top = true,
        .scope_capacity = KHEAP_MALLOC_SCOPES,
        .event_capacity = KHEAP_MALLOC_EVENTS,
    };
    if (KHEAP_SITES)
        config.site_capacity =
            KHEAP_MALLOC_SITES ? KHEAP_MALLOC_SITES : min_size(fitting, STANDARD_SITES_MAX);
    return kheap_create(memory, size, &config);
}

/* Makes a heap from `first` bytes of sbrk's memory, and takes more for as long as the heap's own
 * state does not fit. Whenever sbrk refuses, the step is halved; after a refusal of SBRK_LEAST
 * bytes or fewer, the heap has to do with what has been gathered. */
static kheap_t *create_by_sbrk(size_t first, size_t room_for_sites)
{
    char *memory = NULL;
    kheap_t *heap = NULL;
    size_t size = 0;
    int earlier_errno = get_errno(); /* a refusal by sbrk is no failure here */
    for (size_t step = first; !heap && step;) {
        char *more = raise_break(step);
        if (!more) {
            step = step > SBRK_LEAST ? step / 2 : 0;
        } else if (memory && more == memory + size) {
            size += step;
        } else { /* the first piece, or one that does not adjoin the earlier ones */
            memory = more;
            size = step;
        }
        if (size >= first || !step)
            heap = create_standard_heap(memory, size, size >= first ? room_for_sites : size / 16,
                                        true);
    }
    set_errno(earlier_errno);
    return heap;
}

__attribute__((__weak__)) kheap_t *kheap_malloc_make_heap(void)
{
    char *start = (char *)WEAK_ADDRESS(__heap_start), *end = (char *)WEAK_ADDRESS(__heap_end);
    if (!start || !end)
        return libc_has_sbrk() ? create_by_sbrk(SBRK_FIRST, SBRK_FIRST / 4) : NULL;

    /* If no sbrk hands out the linker script's heap, all of it is ours. */
    size_t linked = (uintptr_t)end - (uintptr_t)start;
    char *top = libc_has_sbrk() ? libc_sbrk(0) : NULL;
    if ((uintptr_t)top - (uintptr_t)start > linked)
        return create_standard_heap(start, linked, linked / 16, false);

    /* The heap grows by whole pages, so its first memory takes the odd bytes too. */
    break_limit = end;
    size_t left = (size_t)(end - top), first = min_size(HAS_TABLES ? left / 2 : PAGE, left);
    return create_by_sbrk(first + (left - first) % PAGE, left / 16);
}

kheap_status_t kheap_malloc_use(kheap_t *heap)
{
    size_t none = 0;
    uintptr_t section = section_enter();
    bool chosen = heap && shared_swap_if(&standard_heap, &none, (uintptr_t)heap, release);
    section_leave(section);
    return chosen ? KHEAP_OK : KHEAP_INVALID;
}

/* The first caller makes the heap, and any other waits for it. Interrupts are off meanwhile, so
 * that no handler waits for the code that it interrupted. */
OUTLINE size_t make_standard_heap(void)
{
    libc_lock();
    uintptr_t section = section_enter(), state = irq_save();
    size_t heap = 0;
    if (shared_swap_if(&standard_heap, &heap, BEING_MADE, relaxed))
        shared_store(&standard_heap, (uintptr_t)kheap_malloc_make_heap(), release);
    while ((heap = load_standard_heap()) == BEING_MADE)
        continue;
    irq_restore(state);
    section_leave(section);
    libc_unlock();
    return heap;
}

kheap_t *kheap_malloc_heap(void)
{
    size_t heap = load_standard_heap();
    return (kheap_t *)(likely(heap > BEING_MADE) ? heap : make_standard_heap());
}
