/* The recorder sizes the observers' tables, and passes their output from kheap_log to the
 * console. */
#include "recorder.h"

#if RECORDER
#include "arch.h"
#include "console.h"
#include "options.h"

#define SCOPES ((size_t)64)
#define SITES ((size_t)256)
#define EVENTS ((size_t)256)
#define CPUS (KHEAP_SMP ? KHEAP_MAX_CPUS : 1)
#define TABLE_BYTES (SCOPES * 256 + SITES * 192 + CPUS * EVENTS * sizeof(kheap_event_t))

static uint64_t ticks_a_second;
static kheap_t *recorded; /* NULL unless the boot argument `record` is 1 */

void recorder_init(uint64_t timebase)
{
    ticks_a_second = timebase;
}

static uint64_t read_clock(void *context)
{
    (void)context;
    return time_now();
}

size_t recorder_configure(kheap_config_t *config)
{
    config->scope_capacity = SCOPES;
    config->site_capacity = SITES;
    config->event_capacity = EVENTS;
    config->clock = read_clock;
    return TABLE_BYTES / KHEAP_PAGE_SIZE * KHEAP_PAGE_SIZE + KHEAP_PAGE_SIZE;
}

void recorder_start(kheap_t *heap)
{
    if (!option_number("record", 0, 0, 1))
        return;
    recorded = heap;
    kheap_log_begin(heap, ticks_a_second, console_write, NULL);
}

void recorder_write(const kheap_event_t *event)
{
    if (recorded)
        kheap_log_drained(recorded, event, 1, console_write, NULL);
}

void recorder_poll(void)
{
    if (recorded)
        kheap_log_events(recorded, console_write, NULL);
}

void recorder_finish(void)
{
    if (!recorded)
        return;
    kheap_log_end(recorded, console_write, NULL);
    kheap_dump(recorded, console_write, NULL);
}
#endif
