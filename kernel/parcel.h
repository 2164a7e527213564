/* Parcels: blocks that carry their own size and fill, so that whoever frees one can check it. */
#ifndef PARCEL_H
#define PARCEL_H

#include <kheap.h>

struct parcel {
    uint32_t size, fill;
};

/* Checks the place of a new block, and fills it. NULL is a panic. */
struct parcel *parcel_wrap(void *block, size_t size, uint8_t fill);

/* Checks every byte, and returns the block. */
void *parcel_unwrap(struct parcel *parcel);

/* Mostly small sizes, up to `most`. */
size_t parcel_size(uint64_t *random, size_t most);

/* A queue of parcels with one sender and one receiver, which may be on different harts. */
#define CHUTE_SIZE 64

struct chute {
    _Alignas(64) _Atomic size_t sent;
    _Alignas(64) _Atomic size_t received;
    struct parcel *parcel[CHUTE_SIZE];
};

bool chute_has_room(struct chute *chute);
void chute_send(struct chute *chute, struct parcel *parcel);

/* NULL if it is empty. */
struct parcel *chute_receive(struct chute *chute);

#endif
