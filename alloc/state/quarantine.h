/* The guard's quarantine: a ring of the blocks that were freed last, which are held back from
 * reuse. The back end still takes them for live. The heap's lock guards it. */
#ifndef KHEAP_QUARANTINE_H
#define KHEAP_QUARANTINE_H

#include "../base.h"

#define QUARANTINE_BLOCKS 256
#define QUARANTINE_BYTES ((size_t)4 << 20)

struct quarantine {
    void *block[QUARANTINE_BLOCKS];
    size_t oldest, count, bytes;
};

INLINE void quarantine_push(struct quarantine *queue, void *block, size_t size)
{
    queue->block[(queue->oldest + queue->count++) % QUARANTINE_BLOCKS] = block;
    queue->bytes += size;
}

INLINE void *quarantine_oldest(const struct quarantine *queue)
{
    return queue->block[queue->oldest % QUARANTINE_BLOCKS];
}

INLINE void quarantine_pop(struct quarantine *queue, size_t size)
{
    queue->oldest++;
    queue->count--;
    queue->bytes -= size;
}

#endif
