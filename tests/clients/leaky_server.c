/* Leaks 72 bytes a request through a helper that everything shares, beside a cache ten times the
 * leak and 64 busy call sites. The tests put the lines of docs/observing.md where the two markers
 * are. With PHASES, main serves from three lines instead of one. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* DECLARATIONS */

#define APART __attribute__((noinline))
#define REQUESTS 100
#define CACHE_ENTRIES 216
#define BUSY_BLOCKS 4

#ifndef SEED
#define SEED 1
#endif

static unsigned long random_state = SEED;
static void *cache[CACHE_ENTRIES], *busy[64][BUSY_BLOCKS];
static volatile int sent;

static size_t random_below(size_t limit)
{
    random_state = random_state * 1103515245 + 12345;
    return (random_state >> 16 & 0x7fff) % limit;
}

APART static void *get_buffer(size_t size)
{
    void *buffer = malloc(size);
    if (!buffer)
        abort();
    return memset(buffer, 1, size);
}

APART static void refresh(void **entry)
{
    free(*entry);
    *entry = get_buffer(900 + random_below(200));
}

APART static void answer_request(void)
{
    char *reply = get_buffer(72);
    sent = reply[0]; /* NOLINT(clang-analyzer-unix.Malloc): the leak */
}

#define WORK(n)                                                                                    \
    APART static void work_##n(void)                                                               \
    {                                                                                              \
        void **slot = &busy[0##n][random_below(BUSY_BLOCKS)];                                      \
        free(*slot);                                                                               \
        *slot = random_below(2) ? get_buffer(16 + random_below(400)) : NULL;                       \
    }
#define CALL(n) work_##n();
#define EIGHT(does, n)                                                                             \
    does(n##0) does(n##1) does(n##2) does(n##3) does(n##4) does(n##5) does(n##6) does(n##7)
#define ALL(does)                                                                                  \
    EIGHT(does, 0)                                                                                 \
    EIGHT(does, 1)                                                                                 \
    EIGHT(does, 2) EIGHT(does, 3) EIGHT(does, 4) EIGHT(does, 5) EIGHT(does, 6) EIGHT(does, 7)

ALL(WORK)

APART static void serve(void)
{
    for (int request = 0; request < REQUESTS; request++) {
        for (int i = 0; i < 8; i++)
            refresh(&cache[random_below(CACHE_ENTRIES)]);
        ALL(CALL)
        answer_request();
    }
    /* STATEMENTS */
}

int main(void)
{
#ifdef PHASES
    serve();
    serve();
    serve();
#else
    for (volatile int phase = 0; phase < 3; phase++)
        serve();
#endif
    return 0;
}
