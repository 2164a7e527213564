/* A pretend server with a deliberate leak, which the heap's sites and its scan must both find.
 * Every block is allocated through vector.c, so only the deeper frames of a call stack tell the
 * sites apart. `make run` turns the addresses in the output into function names. */
#include <kheap_log.h>
#include <kheap_scan.h>

#include "arch.h"
#include "console.h"
#include "heap.h"
#include "common/random.h"
#include "recorder.h"
#include "vector.h"
#include "workload.h"

#define SITES 64
#define REQUESTS 2000
#define CACHE_ENTRIES 64
#define BAD_REQUEST_PERIOD 16
#define REPLY_SIZE 200

static const struct element_type BYTE = {1, 1};

static kheap_t *heap;
static uint64_t random;
static struct vector cache[CACHE_ENTRIES];

static struct vector make_buffer(size_t size)
{
    struct vector buffer = {0};
    if (!vector_reserve(heap, &buffer, BYTE, size))
        panic("out of memory, for %zu bytes; raise MEM", size);
    return buffer;
}

/* The cache is no leak: it holds more memory than the leak does, but it does not grow. */
static void update_cache(void)
{
    struct vector *entry = &cache[random_below(&random, CACHE_ENTRIES)];
    vector_drop(heap, entry);
    *entry = make_buffer(1000 + random_below(&random, 200));
}

/* Here is the leak: the early return does not free the reply. */
static void send_reply(bool request_is_bad)
{
    struct vector reply = make_buffer(REPLY_SIZE);
    if (request_is_bad)
        return;
    vector_drop(heap, &reply);
}

static void serve_requests(void)
{
    for (size_t i = 0; i < REQUESTS; i++) {
        struct vector request = make_buffer(16 + random_below(&random, 500));
        update_cache();
        send_reply(i % BAD_REQUEST_PERIOD == 0);
        vector_drop(heap, &request);
        recorder_poll();
    }
}

static void print_growth(kheap_site_count_t grown)
{
    kheap_site_t site;
    kheap_site_read(heap, grown.site, &site);
    print("Grew: %zu bytes in %zu blocks at", grown.bytes, grown.blocks);
    for (size_t depth = 0; depth < site.depth; depth++)
        print(" %p", site.frame[depth]);
    print("\n");
}

/* Scans for leaks, dumps the heap, and returns how many blocks are unreachable. The roots are the
 * whole kernel, except the part of the boot stack that is not in use. A root that starts at NULL
 * means the part that is. */
static size_t scan_and_dump(void)
{
    const kheap_root_t roots[] = {
        {kernel_start, boot_stack}, {NULL, boot_stack_end}, {boot_stack_end, kernel_end}};
    size_t lost = kheap_scan(heap, roots, sizeof roots / sizeof *roots, NULL, 0);
    kheap_dump(heap, console_write, NULL);
    return lost;
}

void workload_run(const struct machine *machine, size_t boot_hart)
{
    (void)machine, (void)boot_hart;
    heap = heap_start(HEAP_START_SIZE, (kheap_config_t){.site_capacity = SITES});

    /* Both passes must call serve_requests from the same place, so that their call stacks match.
     * `pass` is volatile to keep the compiler from unrolling the loop. */
    kheap_site_count_t snapshot[2][SITES];
    size_t count[2], lost = scan_and_dump();
    for (volatile size_t pass = 0; pass < 2; pass++) {
        serve_requests();
        count[pass] = kheap_sites_snapshot(heap, snapshot[pass], SITES);
        lost = scan_and_dump();
    }
    size_t grown = kheap_sites_growth(snapshot[0], count[0], snapshot[1], count[1]);

    print("Growth over %d requests, after as many to warm up:\n", REQUESTS);
    for (size_t i = 0; i < grown; i++)
        print_growth(snapshot[1][i]);
    size_t leaked = REQUESTS / BAD_REQUEST_PERIOD;
    if (!grown || snapshot[1][0].blocks != leaked || snapshot[1][0].bytes != leaked * REPLY_SIZE)
        panic("the planted leak of %zu blocks is not on top", leaked);
    /* A stale pointer on the stack may hide the latest leaked block, so the scan may be one
     * short. */
    if (lost + 1 < 2 * leaked || kheap_scan_site(heap, snapshot[1][0].site).blocks != lost)
        panic("the scan finds %zu blocks unreachable, not the %zu of the leak", lost, 2 * leaked);
    print("Unreachable: %zu blocks, all from the site on top\n", lost);
    heap_verify(heap);
    print("Verified: the planted leak is on top\n");
}
