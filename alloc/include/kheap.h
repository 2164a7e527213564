/* kheap: a heap for kernels and firmware. This header says what a caller must do and may rely on.
 *
 *     static char memory[1 << 20];
 *     kheap_t *heap = kheap_create(memory, sizeof memory, NULL);
 *     char *name = kheap_alloc(heap, 32);
 *     if (name) strcpy(name, "hello");
 *     kheap_free(heap, name);
 *
 * Without KHEAP_SMP, one caller at a time may use a heap, and an interrupt handler counts as a
 * caller. With it, any hart (CPU) or handler may make any call at any time, and no call waits for
 * code that it may have interrupted.
 *
 * The back end is the algorithm that places blocks, chosen when the library is built. With hybrid
 * or tlsf, allocating and freeing take a bounded time: docs/time-bounds.md has the figures, and the
 * few exceptions. */
#ifndef KHEAP_H
#define KHEAP_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define KHEAP_VERSION "0.1.1"

#define KHEAP_ALIGNMENT 16
#define KHEAP_PAGE_SIZE 4096

#ifdef __cplusplus
extern "C" {
#endif

typedef struct kheap kheap_t;
typedef struct kheap_config_t kheap_config_t;

/* ---- The common calls ---- */

/* Builds a heap inside `memory`, which may have any address. The heap keeps a copy of `config`, and
 * calls none of its functions yet; NULL means the defaults. Returns NULL if the memory is too
 * small, or if `keep_free` is set under KHEAP_NO_WHOLE_PAGES.
 *
 * There is no destroy: stop using the heap, and the memory is yours again. A heap points into the
 * program that made it, so a program at another address cannot take it over. */
kheap_t *kheap_create(void *memory, size_t size, const kheap_config_t *config);

/* Returns a block aligned to KHEAP_ALIGNMENT, or NULL if there is no room and the heap cannot grow.
 * A failure changes no block. Size 0 gives a distinct block that can be freed. A size of 16 GiB or
 * more, or 1 GiB on 32 bits, gives NULL.
 *
 * To keep its time bound, a call may fail although a longer search would have found room.
 * docs/time-bounds.md says when, and how to make it search on. */
void *kheap_alloc(kheap_t *heap, size_t size);

/* Frees a block, or does nothing for NULL. A pointer from outside the heap is a fault (see
 * `on_fault`), and so is a second free until the memory is used again. docs/hardening.md has the
 * limits of these checks.
 *
 * A free sleeps only if the `release` hook does, so it does not wait for a thread to leave a stack
 * that it frees. */
void kheap_free(kheap_t *heap, void *block);

/* Resizes or moves `block`, keeping its bytes, or allocates if `block` is NULL. Size 0 does not
 * free, so NULL always means failure, and then the old block stays valid. */
void *kheap_realloc(kheap_t *heap, void *block, size_t size);

/* Returns a cleared block of count * size bytes, or NULL if there is no room or that overflows. */
void *kheap_calloc(kheap_t *heap, size_t count, size_t size);

/* ---- More ways to allocate ---- */

/* The aligned calls return NULL unless `align` is a power of two. */
void *kheap_alloc_aligned(kheap_t *heap, size_t size, size_t align);
void *kheap_realloc_aligned(kheap_t *heap, void *block, size_t size, size_t align);

enum {
    /* The block is cleared. */
    KHEAP_ZERO = 1,

    /* The call uses only the room that is ready: it does not grow the heap, reclaim memory or call
     * `on_exhausted`. Use this in interrupt handlers. */
    KHEAP_NO_WAIT = 2,
};

/* Works like kheap_alloc_aligned, with any of the flags above. Any other bit gives NULL. */
void *kheap_alloc_with(kheap_t *heap, size_t size, size_t align, unsigned flags);

/* A wrapper such as kmalloc makes these aligned calls with its __builtin_return_address(0), so that
 * KHEAP_SITES and KHEAP_GUARD name the wrapper's caller. */
void *kheap_alloc_for(kheap_t *heap, size_t size, size_t align, void *caller);
void *kheap_realloc_for(kheap_t *heap, void *block, size_t size, size_t align, void *caller);

/* Makes `block` hold `size` bytes without moving it or growing the heap. Shrinking always succeeds.
 * Returns false, with nothing changed, if there is no room, for NULL, and after a fault. */
bool kheap_resize(kheap_t *heap, void *block, size_t size);

/* Returns how many bytes of `block` the caller may use, which is at least what was asked for.
 * Returns 0 for NULL, and after a fault. */
size_t kheap_usable_size(kheap_t *heap, const void *block);

/* Returns whether `address` lies in the heap's memory. Any address is safe, as it is not read. */
bool kheap_owns(kheap_t *heap, const void *address);

/* ---- Errors and faults ---- */

typedef enum {
    KHEAP_OK,
    KHEAP_INVALID,   /* an argument makes no sense */
    KHEAP_TOO_SMALL, /* the memory could not hold a single block */
    KHEAP_OVERLAP,   /* some of the memory has been added already */
    KHEAP_LIMIT,     /* a scope's limit would be passed: see kheap_scopes.h */
    KHEAP_FULL,      /* a table has no free entry */
} kheap_status_t;

/* A fault is a misuse of the heap, or damage to it, that a call has detected. */
typedef enum {
    KHEAP_FAULT_DOUBLE_FREE = 1, /* the address is in free memory */
    KHEAP_FAULT_BAD_POINTER,     /* the address is outside the heap, or inside a block */
    KHEAP_FAULT_OVERFLOW,        /* bytes after the block's end were written */
    KHEAP_FAULT_USE_AFTER_FREE,  /* the block was written after it was freed */
    KHEAP_FAULT_CORRUPTION,      /* the heap's own records are damaged */
} kheap_fault_kind_t;

typedef struct {
    kheap_fault_kind_t kind;
    void *address;      /* the pointer that was passed, or the block that was written */
    size_t size;        /* of the live or free block at that address, or 0 */
    void *caller;       /* return address of the call that met the fault */
    void *allocated_by; /* return address of the block's allocation; KHEAP_GUARD only */
} kheap_fault_t;

/* Returns the fault's name for a message, and never NULL. */
static inline const char *kheap_fault_name(kheap_fault_kind_t kind)
{
    switch (kind) {
    case KHEAP_FAULT_DOUBLE_FREE:
        return "double free";
    case KHEAP_FAULT_BAD_POINTER:
        return "bad pointer";
    case KHEAP_FAULT_OVERFLOW:
        return "overflow";
    case KHEAP_FAULT_USE_AFTER_FREE:
        return "write after free";
    case KHEAP_FAULT_CORRUPTION:
        return "heap corruption";
    }
    return "unknown fault";
}

/* ---- Configuration ---- */

/* A field that is 0 has its default. The functions, called hooks, run wherever the heap is called:
 * on several harts at once, and in interrupt handlers.
 *
 * `grow`, `release`, `on_fault` and `on_exhausted` run with the heap unlocked and interrupts as the
 * caller had them, and meanwhile their call does not count as using the heap. They may be slow,
 * print, and call the heap, but `grow` and `on_exhausted` may allocate only with KHEAP_NO_WAIT. */
struct kheap_config_t {
    void *context; /* first argument of every hook */

    /* Gives the heap at least `needed` bytes, or returns NULL. `needed` is a multiple of
     * KHEAP_PAGE_SIZE. The memory, called a grant, may be anywhere. Store its true size, which must
     * be under 32 GiB, in *granted. docs/growth.md has examples, and says when each hook runs. */
    void *(*grow)(void *context, size_t needed, size_t *granted);

    /* Takes back one whole grant, with the address and size that `grow` gave; but see
     * `release_pages`. It may be called by kheap_trim, by any allocation that finds no room, and as
     * `keep_free` says. */
    void (*release)(void *context, void *memory, size_t size);

    /* Receives each fault. If the hook returns, the faulty call does nothing. Without the hook, a
     * fault traps. */
    void (*on_fault)(void *context, const kheap_fault_t *fault);

    /* To test error paths, the Nth allocation or growth, counted from 1, fails once. */
    size_t fail_allocation;
    size_t fail_growth;

    /* Runs now and then while a hart waits for another, perhaps with interrupts off. A virtual CPU
     * should yield here. The hook must not call the heap. */
    void (*relax)(void *context);

    /* KHEAP_GUARD holds back up to this many freed bytes from reuse; the default is 4 MiB. */
    size_t quarantine_bytes;

    /* The tables of scopes, sites and events come out of the memory given to kheap_create. By
     * default each takes about 1/32 of it, up to the number of entries in brackets. */
    size_t scope_capacity; /* scopes open, or closed with blocks left [256] */
    size_t site_capacity;  /* call stacks; rounded up to a power of two, at most 32768 [1024] */
    size_t event_capacity; /* events in each hart's ring; rounded up to a power of two [1024] */

    /* Gives each event its time, which is otherwise 0. The hook must not call the heap. */
    uint64_t (*clock)(void *context);

    /* Runs when an allocation is about to fail for want of room, after `grow` has refused. The hook
     * may free blocks or add a region. If it returns true, the call tries again with no limit on
     * its time, and may come here again. It does not run for a size that no heap could serve, a
     * scope's limit, `fail_allocation` or KHEAP_NO_WAIT. */
    bool (*on_exhausted)(void *context, size_t size, size_t align);

    /* KHEAP_HARDEN keys its checksums with this. Fill it with random bits. */
    uint64_t secret;

    /* Set this if `release` works like sbrk: a grant then stays while the heap has the memory just
     * above it. You must see to it that no other call grows or releases meanwhile. */
    bool trim_from_top;

    /* Set this if `release` takes any run of whole pages that `grow` gave: a part of a grant, or of
     * several that adjoin. */
    bool release_pages;

    /* If this is not 0, memory goes back without kheap_trim: frees, reallocs and kheap_flush_cpu
     * release some of what is spare beyond a margin. Make none of those calls while you hold a lock
     * that `release` takes. The margin is at least this many bytes and an eighth of the heap;
     * docs/growth.md has the rule. */
    size_t keep_free;
};

/* ---- Adding memory and giving it back ---- */

/* Adds memory for good: it is never released. Under 400 bytes may be too few. On failure the memory
 * is untouched. */
kheap_status_t kheap_add_region(kheap_t *heap, void *memory, size_t size);

/* Hands the wholly free grants to `release`, the highest first, and returns their bytes. With
 * `release_pages` it hands over free pages. With KHEAP_PORT, have every CPU call kheap_flush_cpu
 * first. docs/growth.md says what stays. */
size_t kheap_trim(kheap_t *heap);

/* Empties this CPU's cache of freed blocks, and then releases all that `keep_free` does not keep.
 * Call it from an idle loop, or before a CPU goes offline. */
void kheap_flush_cpu(kheap_t *heap);

/* ---- Looking at the heap ----
 *
 * These calls change no live block, and survive a damaged heap, though their figures may then be
 * too low. docs/growth.md says exactly what the figures count. */

typedef struct {
    size_t total;      /* bytes that the heap has, its own records included */
    size_t free;       /* never more bytes than are really free */
    size_t least_free; /* at most the lowest that `free` has been */
} kheap_usage_t;

/* These two calls take a bounded time. Resetting starts `least_free` again from `free`. */
void kheap_usage(kheap_t *heap, kheap_usage_t *out);
void kheap_usage_reset(kheap_t *heap);

/* Returns, in a bounded time, a size that kheap_alloc can give now even if `grow` refuses. */
size_t kheap_largest(kheap_t *heap);

typedef struct {
    size_t total;   /* bytes that the heap has, its own records included */
    size_t used;    /* sum of kheap_usable_size over the live blocks */
    size_t free;    /* bytes in free blocks */
    size_t largest; /* a size that kheap_alloc can give now, even if `grow` refuses */
    size_t blocks;  /* live blocks */
    size_t regions; /* separate stretches of memory */
    size_t locks;   /* times that the heap's lock has been taken; 0 without KHEAP_SMP */
    size_t free_blocks, smallest; /* the number of free blocks, and the bytes in the smallest */
} kheap_stats_t;

/* The calls from here to kheap_find_damage walk the heap with it locked, so avoid them on hot
 * paths. The statistics are exact if no other call is running. */
void kheap_stats(kheap_t *heap, kheap_stats_t *out);

/* Works like kheap_stats, but leaves `used` and `blocks` at 0, so that it can skip live blocks. */
void kheap_stats_of_free(kheap_t *heap, kheap_stats_t *out);

/* Visits each live block, with its usable size, and each free stretch, region by region from the
 * lowest. Free stretches may lie side by side. `visit` must not call the heap, and with KHEAP_SMP
 * runs with interrupts off. Returns false, perhaps after some visits, if kheap_check would. No hook
 * is called. */
bool kheap_walk(kheap_t *heap, void (*visit)(void *context, void *start, size_t size, bool live),
                void *context);

/* Returns false if the heap is damaged, and neither traps nor loops. docs/hardening.md says what
 * the check has to trust, and when it calls `on_fault`. */
bool kheap_check(kheap_t *heap);

/* Returns true if kheap_check would fail, and then *out says where. No hook is called. */
bool kheap_find_damage(kheap_t *heap, kheap_fault_t *out);

/* A crash handler calls this once the other harts have stopped for good. From then on, kheap_dump
 * and the calls of this section go ahead whoever holds the lock. Make no other call afterwards. */
void kheap_panic(kheap_t *heap);

/* ---- The port ----
 *
 * KHEAP_SMP needs these three functions from you. Either link them, or define them inline in a
 * header that KHEAP_PORT names; any file that includes that header then needs the macro too.
 * docs/harts.md has their contract. */
#ifndef KHEAP_PORT
unsigned kheap_port_cpu(void);                /* returns 0 .. KHEAP_MAX_CPUS - 1 */
uintptr_t kheap_port_irq_save(void);          /* turns interrupts off; returns the earlier state */
void kheap_port_irq_restore(uintptr_t state); /* brings that state back */
#endif

#ifdef __cplusplus
}
#endif

/* ---- Features ----
 *
 * Define a feature as 1 when you compile the library. Other code need not: no public type depends
 * on one. docs/porting.md says what they add to a block, and docs/hardening.md what POISON, GUARD,
 * HARDEN and WIPE do not catch. */
#ifndef KHEAP_SMP
#define KHEAP_SMP 0 /* safety across harts and interrupts */
#endif
#ifndef KHEAP_POISON
#define KHEAP_POISON 0 /* support for AddressSanitizer, Valgrind or KASAN */
#endif
#ifndef KHEAP_GUARD
#define KHEAP_GUARD KHEAP_POISON /* catches interior pointers, overflows and writes after free */
#endif
#ifndef KHEAP_HARDEN
#define KHEAP_HARDEN 0 /* checks the heap's links and tags before following them */
#endif
#ifndef KHEAP_WIPE
#define KHEAP_WIPE 0 /* clears freed memory */
#endif
#ifndef KHEAP_SCOPES
#define KHEAP_SCOPES 0 /* accounting by task: kheap_scopes.h */
#endif
#ifndef KHEAP_SCAN
#define KHEAP_SCAN 0 /* a search for leaks: kheap_scan.h */
#endif
#ifndef KHEAP_SITES
#define KHEAP_SITES KHEAP_SCAN /* accounting by call stack: kheap_sites.h */
#endif
#ifndef KHEAP_EVENTS
#define KHEAP_EVENTS 0 /* a record of calls: kheap_events.h */
#endif
#ifndef KHEAP_GC
#define KHEAP_GC 0 /* a garbage collector: kheap_gc.h */
#endif
#ifndef KHEAP_MALLOC
#define KHEAP_MALLOC 0 /* malloc and free: kheap_malloc.h */
#endif
#ifndef KHEAP_PAGES
#define KHEAP_PAGES 0 /* a page allocator: kheap_pages.h */
#endif
#ifndef KHEAP_NO_WHOLE_PAGES
#define KHEAP_NO_WHOLE_PAGES 0 /* 6 KiB less code, for a heap that never grows: docs/growth.md */
#endif
#ifndef KHEAP_MAX_CPUS
#define KHEAP_MAX_CPUS 8
#endif

#endif
