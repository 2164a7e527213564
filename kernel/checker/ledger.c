/* The ledger judges each call of the back end by comparing two walks of the heap. `accepted` is the
 * latest walk that passed every check, and its live blocks are exactly those that the back end has
 * handed out and not taken back. `walked` is the next walk, which may differ from it only by what
 * the call in between claims to have done. If it passes, it becomes the accepted walk. */
#include "ledger.h"

#include <kheap.h>

#include "blame.h"
#include "checker.h"
#include "console.h"
#include "memory.h"
#include "options.h"
#include "table.h"

/* The checker watches only this many bytes at each end of a live block, which is where a back end's
 * headers, links and fences would land. Reading every block in full around every call would take
 * hours, so the middle is left to the workload's referee. */
#define BYTES_WATCHED ((size_t)32)

/* A call that allocates a block or takes in new memory may use up some bytes that then belong to no
 * block, live or free: a page of padding or tables, and a header for each new block. */
#define PADDING_MAX ((size_t)KHEAP_PAGE_SIZE)
#define HEADER_MAX ((size_t)64)

/* backend_largest answers for requests of this alignment. */
#define LARGEST_ALIGN 16

typedef uint64_t __attribute__((may_alias)) word_t;

static const struct ledger_questions *ask;
static struct table accepted, walked;
static size_t capacity;     /* the entries that each table has room for */
static struct range region; /* the region that is being walked */

/* is_comparing is true while both walks are complete, so that a failure can print how they
 * differ. */
static bool is_comparing;

/* beyond_regions is a digest of the bytes just past the end of every region. */
static uint64_t beyond_regions;

void checker_start(const struct machine *machine, size_t blocks)
{
    capacity = option_number("blocks", blocks, 1, SIZE_MAX / 4 / sizeof(struct entry));
    size_t bytes = 2 * capacity * sizeof(struct entry);
    accepted.entries = memory_set_aside(bytes, "the tables of CHECK=1");
    walked.entries = accepted.entries + capacity;
    print("CHECK=1 takes %zu bytes of the free memory for itself\n", bytes);
    blame_start(machine->timebase);
}

static __attribute__((format(printf, 1, 2))) _Noreturn void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    blame_print_list(format, arguments);
    va_end(arguments);
    if (is_comparing) {
        table_print_only_in("No longer in the walk:", accepted, walked);
        table_print_only_in("New in the walk:", walked, accepted);
    }
    crash("the allocator is unsound");
}

/* ---- One walk ---- */

static void check_walk_is_disjoint(void)
{
    table_sort(walked);
    for (const struct entry *entry = walked.entries + 1; entry < walked.entries + walked.count;
         entry++)
        if (entry[-1].end > entry->start || entry[-1].start == entry->start)
            fail("the blocks at 0x%zx (%zu bytes) and 0x%zx (%zu bytes) overlap", entry[-1].start,
                 entry_size(entry - 1), entry->start, entry_size(entry));
}

void ledger_see_region(uintptr_t start, uintptr_t end)
{
    region = (struct range){start, end};
}

void ledger_see_block(uintptr_t start, size_t size, bool live)
{
    if (start < region.start || start > region.end || size > region.end - start)
        fail("the block at 0x%zx (%zu bytes) is not within its region, 0x%lx to 0x%lx", start, size,
             region.start, region.end);
    if (walked.count == capacity) {
        check_walk_is_disjoint(); /* reports a walk that has been going round in a circle */
        panic("CHECK=1 has room for %zu blocks: raise that with BOOTARGS=blocks=%zu", capacity,
              4 * capacity);
    }
    walked.entries[walked.count++] =
        (struct entry){.start = start, .end = start + size, .live = live};
}

static void check_regions(void)
{
    if (!ask->regions_are_intact())
        fail("memory between the regions has been overwritten");
}

/* Fills `walked` by walking the heap, and sorts it. Fails if the walk is damaged in itself. */
static void walk(void)
{
    check_regions();
    blame_running("backend_walk");
    bool is_complete = ask->walk();
    blame_running(NULL);
    const struct entry *last = walked.count ? &walked.entries[walked.count - 1] : NULL;
    if (!is_complete && last && last->start >= region.start)
        fail("backend_walk meets damage after the block at 0x%zx (%zu bytes)", last->start,
             entry_size(last));
    if (!is_complete)
        fail("backend_walk meets damage at the start of the region at 0x%lx", region.start);
    check_walk_is_disjoint();
}

/* ---- What has changed ---- */

static void check_made_block(const struct ledger_effect *effect)
{
    const struct entry *made = table_find(walked, effect->made),
                       *before = table_find(accepted, effect->made);
    if (before && before->live && effect->made != effect->ended)
        fail("the block at 0x%zx has been handed out twice", effect->made);
    if (effect->made % effect->align)
        fail("the block at 0x%zx is not aligned to %zu", effect->made, effect->align);
    if (!memory_is_taken((void *)effect->made, effect->size))
        fail("the block at 0x%zx is outside the memory granted to the heap", effect->made);
    if (!made || !made->live)
        fail("the walk does not show the new block at 0x%zx as live", effect->made);
    if (entry_size(made) < effect->size)
        fail("the block at 0x%zx has only %zu bytes", effect->made, entry_size(made));
}

/* `gone` is the part of the accepted walk that may be missing from the new one. Its live blocks
 * must be unchanged, except the one that the call ended, and at most `bytes_to_spare` of its bytes
 * may now be in no block. */
static void check_gone(struct table gone, const struct ledger_effect *effect, size_t bytes_to_spare)
{
    size_t lost = 0;
    for (const struct entry *before = gone.entries; before < gone.entries + gone.count; before++) {
        const struct entry *now = table_find(walked, before->start);
        if (before->live && before->start != effect->ended &&
            !(now && now->live && now->end == before->end))
            fail("the live block at 0x%zx (%zu bytes) is no longer so in the walk", before->start,
                 entry_size(before));
        lost += table_uncovered(walked, before->start, before->end);
    }
    if (lost > bytes_to_spare)
        fail("%zu bytes are in no block", lost);
}

/* `fresh` is the part of the new walk that may be missing from the accepted one. The only block
 * that may have become live is the one that the call made, and none may cover its neighbour's
 * header. */
static void check_fresh(struct table fresh, const struct ledger_effect *effect)
{
    for (const struct entry *now = fresh.entries; now < fresh.entries + fresh.count; now++) {
        const struct entry *before = table_find(accepted, now->start);
        if (now->live && now->start != effect->made && !(before && before->live))
            fail("the walk shows a live block at 0x%zx that nobody has", now->start);
        if (now->end > now->start && table_find(accepted, now->end) &&
            table_find(walked, now->end) && table_has_headers(accepted))
            fail("the block at 0x%zx has grown over the header of the next, at 0x%zx", now->start,
                 now->end);
    }
}

static void check_changes(const struct ledger_effect *effect)
{
    is_comparing = true;
    if (effect->made)
        check_made_block(effect);
    const struct entry *ended = table_find(walked, effect->ended);
    if (effect->ended != effect->made && ended && ended->live)
        fail("the walk still shows the block at 0x%zx as live", effect->ended);
    if (effect->to &&
        table_uncovered(walked, effect->from, effect->to) == effect->to - effect->from)
        fail("the walk meets nothing in the new memory");

    struct table gone = accepted, fresh = walked;
    table_drop_common(&gone, &fresh);
    check_gone(gone, effect,
               effect->made || effect->to ? PADDING_MAX + fresh.count * HEADER_MAX : 0);
    check_fresh(fresh, effect);
    is_comparing = false;
}

static void accept_walk(void)
{
    struct entry *spare = accepted.entries;
    accepted = walked;
    walked = (struct table){spare, 0};
}

static void check_nothing_changed(enum stage stage)
{
    blame_stage(stage);
    walk();
    check_changes(&(struct ledger_effect){0});
    accept_walk();
}

/* ---- What the back end says ---- */

static void check_block_answers(const struct entry *block)
{
    blame_running("backend_is_live");
    if (!ask->is_live(block->start))
        fail("backend_is_live(0x%zx) is false for a live block", block->start);
    blame_running("backend_size");
    size_t size = ask->size(block->start);
    if (size != entry_size(block))
        fail("backend_size(0x%zx) is %zu, but the walk shows %zu bytes", block->start, size,
             entry_size(block));
}

/* Checks that the back end's other functions agree with the new walk. */
static void check_answers(const struct ledger_effect *effect)
{
    blame_running("backend_check");
    if (!ask->lists_are_intact())
        fail("backend_check is false");
    for (const struct entry *entry = walked.entries; entry < walked.entries + walked.count; entry++)
        if (entry->live)
            check_block_answers(entry);
    blame_running("backend_is_live");
    if (effect->ended && !effect->made && ask->is_live(effect->ended))
        fail("backend_is_live(0x%zx) is still true", effect->ended);

    blame_running("backend_largest");
    size_t largest = ask->largest(), longest = table_longest_free(walked);
    if (largest > longest)
        fail("backend_largest is %zu, but the longest free stretch has %zu bytes", largest,
             longest);
    if (effect->size && !effect->made && effect->align <= LARGEST_ALIGN && effect->size <= largest)
        fail("the result is NULL, although backend_largest offers %zu bytes", largest);
}

/* ---- What a call must not write to ---- */

/* Returns a digest of the aligned words between `start` and `end` that begin within BYTES_WATCHED
 * of `start`. */
static uint16_t digest_of(uintptr_t start, uintptr_t end)
{
    uint64_t digest = 0;
    for (uintptr_t at = (start + 7) & -8ul; at + 8 <= end && at < start + BYTES_WATCHED; at += 8)
        digest = (digest + *(const word_t *)at) * 0x9e3779b97f4a7c15;
    return (uint16_t)(digest >> 48);
}

static uint16_t head_of(const struct entry *block)
{
    return digest_of(block->start, block->end);
}

static uint16_t tail_of(const struct entry *block)
{
    return entry_size(block) > BYTES_WATCHED ? digest_of(block->end - BYTES_WATCHED, block->end)
                                             : 0;
}

static void digest_beyond(uintptr_t end)
{
    if (memory_span().end - end >= BYTES_WATCHED)
        beyond_regions = beyond_regions * 31 + digest_of(end, end + BYTES_WATCHED);
}

static void digest_beyond_regions(void)
{
    beyond_regions = 0;
    check_regions();
    ask->visit_region_ends(digest_beyond);
}

/* Checks that the call has not written to the ends of any live block, nor past the end of a region.
 * The block that the call ended is exempt, except that a resized block must keep its first bytes if
 * it is still large enough to hold them. */
static void check_contents(const struct ledger_effect *effect)
{
    bool keeps_head = effect->made && effect->size >= BYTES_WATCHED + 8;
    for (const struct entry *block = accepted.entries; block < accepted.entries + accepted.count;
         block++) {
        if (!block->live)
            continue;
        bool has_ended = block->start == effect->ended;
        bool head_changed = (!has_ended || keeps_head) && block->head != head_of(block);
        bool tail_changed = !has_ended && block->tail != tail_of(block);
        if (head_changed || tail_changed)
            fail("the live block at 0x%zx (%zu bytes) has been written to", block->start,
                 entry_size(block));
    }
    uint64_t before_call = beyond_regions;
    digest_beyond_regions();
    if (before_call != beyond_regions)
        fail("memory just past the end of a region has been overwritten");
}

/* ---- Around a call ---- */

void ledger_catch_up(void)
{
    check_nothing_changed(AFTER_WORKLOAD);
}

void ledger_open(const struct ledger_questions *questions, const char *format, size_t first,
                 size_t second)
{
    ask = questions;
    for (struct entry *block = accepted.entries; block < accepted.entries + accepted.count;
         block++) {
        block->head = block->live ? head_of(block) : 0;
        block->tail = block->live ? tail_of(block) : 0;
    }
    digest_beyond_regions();
    blame_call(format, first, second);
}

void ledger_close(struct ledger_effect effect)
{
    blame_stage(AFTER_CALL);
    check_contents(&effect);
    walk();
    check_changes(&effect);
    check_answers(&effect);
    accept_walk();
    check_nothing_changed(AFTER_QUESTIONS);
}

void ledger_close_unchanged(void)
{
    blame_stage(AFTER_CALL);
    check_contents(&(struct ledger_effect){0});
    check_nothing_changed(AFTER_CALL);
}
