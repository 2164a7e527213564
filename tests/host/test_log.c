/* kheap_log.h, on one thread. */
#include <stdio.h>

#include <kheap_log.h>
#include <kheap_scopes.h>
#include <kheap_sites.h>

#include "rig.h"

static kheap_totals_t totals_now(void)
{
    kheap_totals_t totals;
    kheap_totals(rig.heap, &totals);
    return totals;
}

TEST(the_bytes_ever_allocated_and_freed_are_counted)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    void *block = kheap_realloc(heap, kheap_alloc(heap, 100), 3000);
    assert_non_null(kheap_calloc(heap, 5, 4));
    assert_null(kheap_alloc(heap, 2 * MIB));
    kheap_free(heap, kheap_realloc(heap, block, 7));
    kheap_totals_t totals = totals_now();
    assert_true(totals.bytes == 20 && totals.blocks == 1 && totals.peak == 3020);
    assert_true(totals.allocated == 3127 && totals.freed == 3107);
}

TEST(they_go_on_past_4_gib)
{
    kheap_t *heap = rig_open(4 * MIB, FIXED);
    uint64_t rounds = KHEAP_GUARD ? 5 : 5000; /* the guard fills every byte */
    for (size_t i = 0; i < rounds; i++)
        kheap_free(heap, kheap_alloc(heap, MIB));
    assert_true(totals_now().allocated == rounds * MIB && totals_now().freed == rounds * MIB);
}

TEST(a_peak_starts_again_from_what_is_live)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    kheap_scope_t scope;
    kheap_scope_open(heap, "task", KHEAP_NO_SCOPE, 0, &scope);
    kheap_scope_enter(heap, scope);
    void *kept = kheap_alloc(heap, 100);
    kheap_free(heap, kheap_alloc(heap, 9000));
    kheap_reset_peak(heap);
    kheap_free(heap, kept);

    kheap_scope_info_t info;
    kheap_event_totals_t events;
    kheap_events_totals(heap, &events);
    assert_true(kheap_scope_read(heap, scope, &info));
    assert_true(info.peak == 100 && events.peak == 100 && totals_now().peak == 100);
    kheap_free(heap, kheap_alloc(heap, 101));
    assert_int_equal(totals_now().peak, 101);
}

static char text[64 * KIB];
static size_t text_length;

/* It uses the heap, which would wait for ever if a lock were held. */
static void collect(void *context, const char *line, size_t length)
{
    assert_true(!interrupts_off && memchr(line, '\n', length) == line + length - 1);
    assert_true(text_length + length < sizeof text);
    memcpy(text + text_length, line, length);
    text[text_length += length] = '\0';
    if (context)
        kheap_free(context, kheap_alloc(context, 5000));
}

static size_t occurrences(const char *wanted)
{
    size_t count = 0;
    for (const char *at = text; (at = strstr(at, wanted)); at++)
        count++;
    return count;
}

static void expect_once(const char *wanted)
{
    if (occurrences(wanted) != 1)
        fail_msg("not once: %s in\n%s", wanted, text);
}

TEST(a_dump_has_the_totals_scopes_and_sites)
{
    kheap_t *heap = rig_open(4 * MIB, FIXED);
    kheap_scope_t scope;
    kheap_scope_open(heap, "two\nlines", KHEAP_NO_SCOPE, SIZE_MAX, &scope);
    kheap_scope_enter(heap, scope);
    kheap_free(heap, kheap_alloc(heap, 1000000));
    assert_non_null(kheap_alloc(heap, 72));
    text_length = 0;
    kheap_dump(heap, collect, NULL);

    char wanted[100];
    expect_once(
        "@kheap-dump1 #1 totals bytes=72 blocks=1 peak=1000000 allocated=1000072 freed=1000000;");
    expect_once("#1 calls allocs=2 frees=1 reallocs=0 suspicious=0 dropped=0;");
    sprintf(wanted, "bytes=72 blocks=1 peak=1000000 limit=%zu refusals=0 name=two?lines;",
            SIZE_MAX);
    expect_once(wanted);
    expect_once(" bytes=72 blocks=1 at=0x");
    expect_once(" bytes=0 blocks=0 at=0x");
    expect_once(" overflowed=0");
    sprintf(wanted, "#1 end lines=%zu;\n", occurrences("\n"));
    expect_once(wanted);
    assert_true(totals_now().allocated == 1000072);

    kheap_dump(heap, collect, heap);
    expect_once("#2 end");
}

TEST(a_dump_tells_of_full_tables_and_needs_no_room)
{
    kheap_t *heap =
        rig_open_with(MIB, FIXED, (kheap_config_t){.site_capacity = 2, .scope_capacity = 1});
    kheap_scope_t scope;
    for (size_t i = 0; i < 4; i++)
        kheap_scope_open(heap, "task", KHEAP_NO_SCOPE, 0, &scope);
    assert_non_null(kheap_alloc(heap, 1));
    rig_exhaust();
    text_length = 0;
    kheap_dump(heap, collect, NULL);
    expect_once("scopes capacity=1 refused=3;");
    expect_once(" overflowed=1");
}

TEST(the_event_log_describes_each_scope_and_site_once)
{
    kheap_t *heap = rig_open(MIB, FIXED);
    kheap_scope_t outer, inner;
    kheap_scope_open(heap, "outer", KHEAP_NO_SCOPE, 0, &outer);
    kheap_scope_open(heap, "inner", outer, 0, &inner);
    kheap_scope_enter(heap, inner);
    text_length = 0;
    for (volatile size_t pass = 0; pass < 9; pass++) {
        kheap_free(heap, kheap_alloc(heap, 0x48));
        assert_int_equal(kheap_log_events(heap, collect, NULL), 2);
    }
    kheap_log_end(heap, collect, NULL);
    assert_ptr_equal(strstr(text, "@kheap1 begin 0;\n@kheap-dump1 #0 program "), text);
    expect_once("@kheap1 scope 100000002 100000001 inner;");
    expect_once("@kheap1 scope 100000001 0 outer;");
    expect_once("@kheap1 reserved 0 100000;");
    expect_once("@kheap1 event 11 1 0 0 100000002 ");
    expect_once("@kheap1 end 9 9 0 0 0 48 0;");
    assert_int_equal(occurrences(" 48;"), 18);
    assert_in_range(occurrences("@kheap1 frame "), 1, KHEAP_SITE_DEPTH);

    text_length = 0;
    kheap_log_begin(heap, 1000, collect, NULL);
    assert_non_null(kheap_alloc(heap, 1));
    kheap_log_end(heap, collect, NULL);
    expect_once("@kheap1 begin 3e8;");
    expect_once(" outer;");
}

TEST(a_writer_that_allocates_does_not_keep_the_log_going)
{
    kheap_t *heap = rig_open_with(MIB, FIXED, (kheap_config_t){.event_capacity = 16});
    text_length = 0;
    kheap_log_begin(heap, 0, collect, heap);
    assert_int_equal(kheap_log_events(heap, collect, heap), 16);
}

SUITE(CASE(the_bytes_ever_allocated_and_freed_are_counted), CASE(they_go_on_past_4_gib),
      CASE(a_peak_starts_again_from_what_is_live), CASE(a_dump_has_the_totals_scopes_and_sites),
      CASE(a_dump_tells_of_full_tables_and_needs_no_room),
      CASE(the_event_log_describes_each_scope_and_site_once),
      CASE(a_writer_that_allocates_does_not_keep_the_log_going))
