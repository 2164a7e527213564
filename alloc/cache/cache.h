/* One CPU's cache: lists of freed blocks, used without the heap's lock. It is the fast path.
 *
 * With many CPUs there is a list of slots for each small class. One CPU needs none, as it can go
 * straight to the back end for those. Any other block waits on an *exact* list, for the next
 * request of just its size; the long sizes share those lists, one at a time.
 *
 * With an inline port, interrupts off is all that it takes to have this CPU's cache alone, and no
 * other CPU ever touches it. With the linked port a cache has a gate, which is tried and never
 * waited for: whoever finds it shut goes to the heap's lock instead. */
#ifndef KHEAP_CACHE_H
#define KHEAP_CACHE_H

#include "../core/core.h"

/* Whether some cache may be in use while the heap is locked. */
#define CPU_CACHES (CORE_IS_FAST && MANY_CPUS)

#if CORE_IS_FAST

#define CACHES_HAVE_LOCKS (MANY_CPUS && !PORT_IS_INLINE)

#define SMALL_LISTS (SMALL_LIMIT / GRAIN)
#define SLOT_LISTS (MANY_CPUS ? SMALL_LISTS : 0)
#define SHARED_LISTS ((size_t)32)
#define EXACT_LISTS (SMALL_LISTS + SHARED_LISTS)
#define CACHE_LISTS (SLOT_LISTS + EXACT_LISTS)

/* No longer block is cached. */
#define CACHED_SIZE_MAX (((size_t)8 << 10) + GRAIN / 2)

struct cache_list {
    struct idle_block *first;
    _Alignas(8) int16_t room; /* blocks that it can still take */
    int16_t depth;            /* and with those that it has */
    uint16_t size;            /* that they can hold */
    uint16_t rejected_size;   /* exact: the size of the last block that it had no room for */
};

/* A block of the heap, made when its CPU first needs it. */
struct cpu_cache {
    size_t exact_limit; /* sizes below these two have a list */
#if MANY_CPUS
    size_t small_limit;
    struct backend_view view;
    size_t refusals; /* that it has heard of */
#endif
    size_t bytes, budget; /* that the lists have depth for */
    size_t turn;          /* the next list to give up depth */
    struct cache_list list[];
};

/* Stands in while a CPU has none. It takes no size and knows no block, so it is never written. */
static const struct cpu_cache no_cpu_cache;
#define NO_CACHE ((struct cpu_cache *)(uintptr_t)&no_cpu_cache)

/* `cache` changes only with the heap's lock, and with the gate shut. */
struct cache_handle {
#if CACHES_HAVE_LOCKS
    _Alignas(CACHE_LINE) shared_t gate;
#endif
    struct cpu_cache *cache;
};

/* A power of two, so that a CPU's number is quick to test. The slow path traps on the others. */
#define CACHE_HANDLES ((size_t)1 << (31 - __builtin_clz(2 * CPU_COUNT - 1)))

struct caches {
    struct cache_handle cpu[CACHE_HANDLES];

    /* Under the lock. */
    _Alignas(CACHE_LINE) size_t bytes; /* that all of them have depth for */
    size_t refusals;                   /* so far; a cache that has missed one is emptied */
    size_t uncached_frees;
};

/* Sole use of a cache, from cache_enter to cache_leave. */
struct cache_use {
    struct cache_handle *place;
    struct cpu_cache *own;
    struct backend *backend;
    uintptr_t token; /* to leave with: the interrupt state, or the place whose gate is shut */
};

/* Acquire pairs with the release of the user before. */
INLINE bool cache_try_lock(struct cache_handle *place)
{
    (void)place;
#if CACHES_HAVE_LOCKS
    return likely(!atomics_swap(&place->gate, 1, acquire));
#else
    return true;
#endif
}

INLINE void cache_unlock(struct cache_handle *place)
{
    (void)place;
#if CACHES_HAVE_LOCKS
    shared_store(&place->gate, 0, release);
#endif
}

/* RISC-V has a form of its own, as the plain one costs it instructions to widen the CPU's number.
 */
INLINE struct cache_handle *cache_own_handle(struct caches *caches)
{
#if MANY_CPUS && !defined(__riscv)
    unsigned cpu = kheap_port_cpu();
    if (unlikely(cpu >= CACHE_HANDLES))
        __builtin_trap();
    return &caches->cpu[cpu];
#elif MANY_CPUS
    unsigned cpu = kheap_port_cpu();
    int offset = (int)(cpu * sizeof *caches->cpu); /* as signed, RISC-V widens them at no cost */
    ptrdiff_t excess = (int)(cpu / CACHE_HANDLES);
    OPAQUE(excess);
    if (unlikely(excess))
        __builtin_trap();
    return (struct cache_handle *)(void *)((char *)caches->cpu + offset);
#else
    return caches->cpu;
#endif
}

INLINE bool cache_enter(struct caches *caches, struct core *core, struct cache_use *use)
{
    use->token = CACHES_HAVE_LOCKS ? 0 : MANY_CPUS ? irq_save() : section_enter();
    struct cache_handle *place = cache_own_handle(caches);
    if (!cache_try_lock(place))
        return false;
    if (CACHES_HAVE_LOCKS)
        use->token = (uintptr_t)place;
    use->place = place;
    use->own = MANY_CPUS ? place->cache : NULL;
    use->backend = &core->backend;
    return true;
}

/* One CPU seldom needs it, so it is loaded late. */
INLINE struct cpu_cache *cache_of(struct cache_use use)
{
    return MANY_CPUS ? use.own : use.place->cache;
}

INLINE void cache_leave(struct cache_use use)
{
    if (CACHES_HAVE_LOCKS)
        cache_unlock((struct cache_handle *)use.token);
    else if (MANY_CPUS)
        irq_restore(use.token);
    else
        section_leave(use.token);
}

INLINE const struct backend_view *cache_view(struct cache_use use)
{
#if MANY_CPUS
    return &cache_of(use)->view;
#else
    return backend_view(use.backend);
#endif
}

/* The list for slots of this size, counting from the `first`. */
INLINE struct cache_list *cache_list_at(struct cpu_cache *cache, size_t first, size_t size)
{
    _Static_assert(sizeof(struct cache_list) == GRAIN, "so a size is a list's offset");
    char *row = (char *)cache + size;
    OPAQUE(row); /* so that GCC leaves the constant to the loads and stores */
    return (struct cache_list *)(void *)(row + offsetof(struct cpu_cache, list)) + first;
}

/* Each small size has one to itself. Longer ones are spread so that the powers of two share none.
 */
INLINE struct cache_list *cache_exact_list(struct cpu_cache *cache, size_t usable)
{
    size_t offset = usable - GRAIN / 2;
    if (usable >= SMALL_LIMIT)
        offset = SMALL_LIMIT + ((usable + usable / SHARED_LISTS) & (SHARED_LISTS - 1) * GRAIN);
    return cache_list_at(cache, SLOT_LISTS, offset);
}

/* A block that was asked for. If there was none, `usable` is the size that its list has turned
 * away before, or 0. */
struct cache_answer {
    void *block;
    size_t usable;
    bool met_damage; /* so the call has to come to the lock, which reports that */
};

/* kheap_scope_free trusts the label of any block that has no mark, while other CPUs take blocks
 * from their caches. So with scopes a block leaves the cache marked, and cache_unmark_late
 * follows. */
#define UNMARKS_LATE (KHEAP_SCOPES && MANY_CPUS)

/* In the shortest block the label has taken the mark's place. */
INLINE void cache_unmark_late(const struct cache_answer *answer)
{
    if (!UNMARKS_LATE || answer->usable == GRAIN)
        return;
    shared_fence(release); /* pairs with the acquire in is_doomed */
    idle_unmark(answer->block);
}

/* A list whose first block is damaged is dropped. */
INLINE bool cache_pop(struct cache_use use, struct cache_list *list, size_t align,
                      struct cache_answer *answer)
{
    struct idle_block *first = list->first;
    if (unlikely(!first || (align > GRAIN && (uintptr_t)first & (align - 1))))
        return false;
    if (!idle_is_sealed(backend_key(cache_view(use)), first)) {
        defence_note(defence_of(use.backend), first);
        list->first = NULL;
        list->room = list->depth;
        answer->met_damage = true;
        return false;
    }
    list->first = first->next;
    list->room++;
    answer->block = UNMARKS_LATE ? first : idle_unmark(first);
    return true;
}

INLINE void cache_push(struct cache_list *list, void *block, uint64_t key, mark_t mark)
{
#ifdef __x86_64__
    __asm__("" ::: "memory"); /* so that one instruction tests `room`, and one lowers it */
#endif
    list->room--;
    idle_push_marked(&list->first, key, block, mark);
}

/* A slot is aligned as its size is. */
INLINE bool cache_take_slot(struct cache_use use, size_t size, struct cache_answer *answer)
{
    answer->usable = round_up(size, GRAIN);
#if MANY_CPUS
    return likely(size < cache_of(use)->small_limit) &&
           cache_pop(use, cache_list_at(cache_of(use), 0, answer->usable), 1, answer);
#else
    if (backend_take_slot(use.backend, size, &answer->block))
        return true;
    answer->met_damage = defence_has_note(defence_of(use.backend));
    return false;
#endif
}

INLINE bool cache_take_exact(struct cache_use use, size_t usable, size_t align,
                             struct cache_answer *answer)
{
    struct cache_list *list = cache_exact_list(cache_of(use), usable);
    answer->usable = usable;
    if (list->size == usable && cache_pop(use, list, align, answer))
        return true;
    if (list->rejected_size != usable)
        answer->usable = 0;
    return false;
}

/* It takes any size. */
ALWAYS_INLINE bool cache_take(struct cache_use use, size_t size, size_t align,
                              struct cache_answer *answer)
{
    bool rounds = align > GRAIN && unlikely(size & (align - 1));
    if (cache_take_slot(use, rounds ? backend_untagged_size(size, align) : size, answer))
        return true;
    answer->usable = 0;
    if (unlikely(size >= cache_of(use)->exact_limit) || answer->met_damage)
        return false;
    size_t untagged = align > GRAIN ? backend_untagged_size(size, align) : 0;
    if (untagged >= SMALL_LIMIT)
        return untagged <= CACHED_SIZE_MAX && cache_take_exact(use, untagged, align, answer);
    return cache_take_exact(use, backend_tagged_size(size), align, answer);
}

/* The list that a block of this size would be on. */
INLINE struct cache_list *cache_list_for(struct cpu_cache *cache, size_t usable)
{
    return MANY_CPUS && is_small_slot(usable) ? cache_list_at(cache, 0, usable)
                                              : cache_exact_list(cache, usable);
}

/* As backend_find. */
INLINE bool cache_find(struct cache_use use, void *block, struct found_block *found)
{
    return backend_find(cache_view(use), block, found);
}

/* The exact list that has room for a block of this size, or NULL. */
INLINE struct cache_list *cache_exact_room(struct cpu_cache *cache, size_t usable)
{
    if (usable >= cache->exact_limit)
        return NULL;
    struct cache_list *list = cache_exact_list(cache, usable);
    if (list->size == usable && list->room)
        return list;
    list->rejected_size = (uint16_t)usable;
    return NULL;
}

/* Whether the cache can take a block that it has found. If so its `home` becomes the list, unless
 * it is a slot and there is one CPU. The list of the size 0 never has room. */
INLINE bool cache_has_room(struct cache_use use, const void *block, struct found_block *found)
{
    if (found->is_slot) {
        if (!MANY_CPUS)
            return true;
        struct cache_list *list = cache_list_at(cache_of(use), 0, found->small_size);
        found->home = list;
        return likely(list->room) && !leads_list(list->first, block);
    }
    struct cache_list *list = found->home = cache_exact_room(cache_of(use), found->usable);
    return list && !leads_list(list->first, block);
}

/* After cache_has_room. If it returns true, cache_settle has to follow. */
INLINE bool cache_give(void *block, struct found_block *found)
{
    if (!MANY_CPUS && found->is_slot)
        return backend_give_slot(block, found);
    cache_push(found->home, block, found->key, (mark_t)found->mark);
    return false;
}

#define cache_settle(use, home) backend_settle((use).backend, home)

/* Enough of a use that has been entered to settle and leave. */
#define cache_resume(core, entered)                                                                \
    ((struct cache_use){.backend = &(core)->backend, .token = (entered)})

#else

#define CACHES_HAVE_LOCKS 0
#define CACHED_SIZE_MAX ((size_t)0)

struct cache_use {
    uintptr_t token;
};

struct cache_answer {
    void *block;
    size_t usable;
};

#define cache_enter(caches, core, use) ((void)(use), false)
#define cache_leave(use) ((void)0)
#define cache_take(use, size, align, answer) ((void)(align), (void)(answer), false)
#define cache_unmark_late(answer) ((void)0)
#define cache_find(use, block, found) ((void)(found), false)
#define cache_has_room(use, block, found) false
#define cache_give(block, found) false
#define cache_settle(use, home) ((void)0)
#define cache_resume(core, entered) ((struct cache_use){entered})

#endif
#endif
