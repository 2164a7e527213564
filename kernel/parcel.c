#include "parcel.h"

#include <stdatomic.h>

#include "console.h"
#include "memory.h"
#include "random.h"
#include "referee.h"

static struct subject subject_of(const void *block, size_t size, size_t fill)
{
    return (struct subject){"CPU", kheap_port_cpu(), "parcel", fill, block, size};
}

/* The page allocator is not asked about the place: its lock would put the harts in single file. */
struct parcel *parcel_wrap(void *block, size_t size, uint8_t fill)
{
    if (!block)
        panic("out of memory on CPU %u, for %zu bytes; raise MEM", kheap_port_cpu(), size);
    struct subject subject = subject_of(block, size, fill);
    struct range ram = memory_span();
    if ((uintptr_t)block % KHEAP_ALIGNMENT || (uintptr_t)block < ram.start ||
        (uintptr_t)block + size > ram.end)
        referee_check_place(&subject, KHEAP_ALIGNMENT);
    struct parcel *parcel = __builtin_memset(block, fill, size);
    *parcel = (struct parcel){(uint32_t)size, (uint32_t)(size << 8 | fill)};
    return parcel;
}

void *parcel_unwrap(struct parcel *parcel)
{
    struct subject subject = subject_of(parcel, parcel->size, (uint8_t)parcel->fill);
    if (parcel->fill >> 8 != parcel->size || parcel->size < sizeof *parcel)
        referee_reject(&subject, "has had its header overwritten", 0);
    referee_check_bytes(&subject, sizeof *parcel, parcel->size, (uint8_t)parcel->fill);
    return parcel;
}

size_t parcel_size(uint64_t *random, size_t most)
{
    size_t range = (most - sizeof(struct parcel)) >> random_below(random, 5);
    return sizeof(struct parcel) + random_below(random, range + 1);
}

/* Each side publishes its count with release and reads the other's with acquire. */
bool chute_has_room(struct chute *chute)
{
    size_t received = atomic_load_explicit(&chute->received, memory_order_acquire);
    return atomic_load_explicit(&chute->sent, memory_order_relaxed) - received < CHUTE_SIZE;
}

void chute_send(struct chute *chute, struct parcel *parcel)
{
    size_t sent = atomic_load_explicit(&chute->sent, memory_order_relaxed);
    chute->parcel[sent % CHUTE_SIZE] = parcel;
    atomic_store_explicit(&chute->sent, sent + 1, memory_order_release);
}

struct parcel *chute_receive(struct chute *chute)
{
    size_t received = atomic_load_explicit(&chute->received, memory_order_relaxed);
    if (received == atomic_load_explicit(&chute->sent, memory_order_acquire))
        return NULL;
    struct parcel *parcel = chute->parcel[received % CHUTE_SIZE];
    atomic_store_explicit(&chute->received, received + 1, memory_order_release);
    return parcel;
}
