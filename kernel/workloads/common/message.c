/* Fills and checks messages, and passes them between harts through a lock-free ring. */
#include "message.h"

#include <stdatomic.h>

#include "arch.h"
#include "console.h"
#include "memory.h"
#include "random.h"
#include "referee.h"

static struct subject subject_of(const void *block, size_t size, size_t fill)
{
    return (struct subject){"CPU", kheap_port_cpu(), "message", fill, block, size};
}

/* A message gets only a quick check of its address, and the referee is called only if that fails.
 * The referee's check takes the page allocator's lock, which would serialise the harts. */
struct message *message_fill(void *block, size_t size, uint8_t fill)
{
    if (!block)
        panic("out of memory on CPU %u, for %zu bytes; raise MEM", kheap_port_cpu(), size);
    struct subject subject = subject_of(block, size, fill);
    struct range ram = memory_span();
    if ((uintptr_t)block % KHEAP_ALIGNMENT || (uintptr_t)block < ram.start ||
        (uintptr_t)block + size > ram.end)
        referee_check_place(&subject, KHEAP_ALIGNMENT);
    struct message *message = __builtin_memset(block, fill, size);
    *message = (struct message){(uint32_t)size, (uint32_t)(size << 8 | fill)};
    return message;
}

void *message_check(struct message *message)
{
    struct subject subject = subject_of(message, message->size, (uint8_t)message->fill);
    if (message->fill >> 8 != message->size || message->size < sizeof *message)
        referee_reject(&subject, "has had its header overwritten", 0);
    referee_check_bytes(&subject, sizeof *message, message->size, (uint8_t)message->fill);
    return message;
}

size_t message_size(uint64_t *random, size_t most)
{
    size_t range = (most - sizeof(struct message)) >> random_below(random, 5);
    return sizeof(struct message) + random_below(random, range + 1);
}

/* The sender writes only `sent`, and the receiver only `received`. Each stores its own count with
 * release order, and loads the other's with acquire order. */
bool queue_has_room(struct queue *queue)
{
    size_t received = atomic_load_explicit(&queue->received, memory_order_acquire);
    return atomic_load_explicit(&queue->sent, memory_order_relaxed) - received < QUEUE_SIZE;
}

void queue_send(struct queue *queue, struct message *message)
{
    size_t sent = atomic_load_explicit(&queue->sent, memory_order_relaxed);
    queue->message[sent % QUEUE_SIZE] = message;
    atomic_store_explicit(&queue->sent, sent + 1, memory_order_release);
}

struct message *queue_receive(struct queue *queue)
{
    size_t received = atomic_load_explicit(&queue->received, memory_order_relaxed);
    if (received == atomic_load_explicit(&queue->sent, memory_order_acquire))
        return NULL;
    struct message *message = queue->message[received % QUEUE_SIZE];
    atomic_store_explicit(&queue->received, received + 1, memory_order_release);
    return message;
}
