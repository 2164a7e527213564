/* A message is a block that records its own size and fill byte, so that whoever frees it can check
 * that it has not been overwritten. */
#ifndef MESSAGE_H
#define MESSAGE_H

#include <kheap.h>

/* A message starts with this header, and every byte after it is the fill byte. */
struct message {
    uint32_t size, fill; /* `fill` is size << 8 | the fill byte, so the two check each other */
};

/* Checks the address of a new block, and makes it a message. Panics if `block` is NULL. */
struct message *message_fill(void *block, size_t size, uint8_t fill);

/* Crashes if any byte of the message has changed. Returns the message, ready to be freed. */
void *message_check(struct message *message);

/* Returns a random size of up to `most` bytes, favouring small ones. */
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

/* Returns the oldest message in the queue, or NULL if the queue is empty. */
struct message *queue_receive(struct queue *queue);

#endif
