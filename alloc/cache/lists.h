/* Finding a cache's list for a size, and pushing and popping its blocks. The caller has sole use of
 * the cache. */
#ifndef KHEAP_CACHE_LISTS_H
#define KHEAP_CACHE_LISTS_H

#include "state.h"

/* The list that lies `offset` bytes after list number `first`. */
INLINE struct cache_list *cache_list_at(struct cpu_cache *cache, size_t first, size_t offset)
{
    _Static_assert(sizeof(struct cache_list) == GRAIN, "so that a size is also a list's offset");
    char *base = (char *)cache + offset;
    OPAQUE(base); /* makes GCC fold the constant below into the loads and stores */
    return (struct cache_list *)(void *)(base + offsetof(struct cpu_cache, list)) + first;
}

INLINE struct cache_list *cache_slot_list(struct cpu_cache *cache, size_t slot_size)
{
    return cache_list_at(cache, 0, slot_size);
}

/* Each small size has an exact list to itself. Large sizes are hashed to the shared lists, in such
 * a way that no two powers of two collide. */
INLINE struct cache_list *cache_exact_list(struct cpu_cache *cache, size_t usable)
{
    size_t offset = usable - GRAIN / 2;
    if (usable >= SMALL_LIMIT)
        offset = SMALL_LIMIT + ((usable + usable / SHARED_LISTS) & (SHARED_LISTS - 1) * GRAIN);
    return cache_list_at(cache, SLOT_LISTS, offset);
}

INLINE size_t cache_count(const struct cache_list *list)
{
    return (size_t)(list->capacity - list->room);
}

/* The most work units that giving one of the list's blocks back can take. A block without a tag may
 * close a span or a run as well. */
HELPER size_t cache_block_cost(const struct cache_list *list)
{
    return list->size % GRAIN ? 1 : 2;
}

/* kheap_scope_free trusts the metadata of any block that has no mark, even while other CPUs take
 * blocks from their caches. So with scopes a block leaves the cache still marked, then gets its
 * metadata, and only then is unmarked, by cache_unmark_late. */
#define UNMARKS_LATE (KHEAP_SCOPES && CPU_CACHES)

INLINE void cache_unmark_late(const struct cache_answer *answer)
{
    /* In the smallest block, the metadata has overwritten the mark already. */
    if (!UNMARKS_LATE || answer->usable == GRAIN)
        return;
    shared_fence(release); /* pairs with the acquire in heap/scope_free.c */
    idle_unmark(answer->block);
}

/* Takes the list's first block, if it has one with this alignment. A list whose first block is
 * damaged is dropped whole, as the link to the others cannot be trusted. */
INLINE bool cache_pop(struct backend *backend, const struct backend_view *view,
                      struct cache_list *list, size_t align, struct cache_answer *answer)
{
    struct idle_block *first = list->first;
    if (unlikely(!first || (align > GRAIN && (uintptr_t)first & (align - 1))))
        return false;
    if (!idle_is_sealed(backend_key(view), first)) {
        defence_note(defence_of(backend), first);
        list->first = NULL;
        list->room = list->capacity;
        answer->met_damage = true;
        return false;
    }
    list->first = first->next;
    list->room++;
    answer->block = UNMARKS_LATE ? first : idle_unmark(first);
    return true;
}

/* The list must have room. */
INLINE void cache_push(struct cache_list *list, void *block, uint64_t key, mark_t mark)
{
#ifdef __x86_64__
    __asm__("" ::: "memory"); /* so that one instruction tests `room`, and one lowers it */
#endif
    list->room--;
    idle_push_marked(&list->first, key, block, mark);
}

#endif
