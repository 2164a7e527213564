/* Handing memory that has been cut out of the heap to the `release` hook. The pieces come on a list
 * that is kept in the pieces themselves. The caller does not hold the lock. */
#ifndef KHEAP_RELEASE_H
#define KHEAP_RELEASE_H

#include "../state/state.h"

/* The back end erases its page map for this many bytes in one hold of the lock. */
#define FORGOTTEN_PER_STEP ((size_t)2 << 20)

/* Takes the nodes at the front of *list that are in falling order off it, and returns them as a
 * list of their own. */
COLD static struct surplus_piece *take_ordered(struct surplus_piece **list)
{
    struct surplus_piece *first = *list, **link = list;
    while (*link && (*link)->next && is_below((*link)->next, *link))
        link = &(*link)->next;
    struct surplus_piece *last = *link;
    if (last) {
        *list = last->next;
        last->next = NULL;
    }
    return first;
}

/* Sorts the list by address, the highest first. It is a merge sort, which needs no memory. */
COLD static struct surplus_piece *sort_surplus(struct surplus_piece *list)
{
    for (size_t merges = 2; merges > 1;) {
        struct surplus_piece *rest = list, **end = &list;
        for (merges = 0; rest; merges++) {
            struct surplus_piece *one = take_ordered(&rest), *other = take_ordered(&rest);
            while (one || other) {
                struct surplus_piece **higher = is_below(one, other) ? &other : &one;
                *end = *higher;
                end = &(*higher)->next;
                *higher = *end;
            }
        }
    }
    return list;
}

/* Releases every piece on the list. The highest goes first, as a hook like sbrk needs. */
COLD static void release_in_order(kheap_t *heap, struct surplus_piece *list)
{
    unchecked_begin();
    list = sort_surplus(list);
    unchecked_end();
    while (list) {
        unchecked_begin();
        char *start = list->start;
        size_t size = list->size;
        list = list->next;
        unchecked_end();
        for (size_t done = 0; CORE_IS_FAST && done < size; done += FORGOTTEN_PER_STEP) {
            heap_lock(heap);
            backend_forget(&heap->core.backend, start + done,
                           min_size(size - done, FORGOTTEN_PER_STEP));
            core_note_low_water(&heap->core);
            heap_unlock(heap);
        }
        unpoison_memory(start, size);
        heap->config.release(heap->config.context, start, size);
    }
}

#endif
