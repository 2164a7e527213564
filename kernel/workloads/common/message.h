/* Messages: blocks that carry their own size and fill, so that whoever frees one can check it. */
#ifndef MESSAGE_H
#define MESSAGE_H

#include <kheap.h>

struct message {
    uint32_t size, fill;
};

/* Checks the place of a new block, and fills it. NULL is a panic. */
struct message *message_fill(void *block, size_t size, uint8_t fill);

/* Checks every byte, and returns the block. */
void *message_check(struct message *message);

/* Mostly small sizes, up to `most`. */
size_t message_size(uint64_t *random, size_t most);

/* A queue of messages with one sender and one receiver, which may be on different harts. */
#define QUEUE_SIZE 64

struct queue {
    _Alignas(64) _Atomic size_t sent;
    _Alignas(64) _Atomic size_t received;
    struct message *message[QUEUE_SIZE];
};

bool queue_has_room(struct queue *queue);
void queue_send(struct queue *queue, struct message *message);

/* NULL if it is empty. */
struct message *queue_receive(struct queue *queue);

#endif
