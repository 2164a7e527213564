/* The store's side of the sweep, which ../sweep.h describes. A free stretch is a free block, and a
 * *note* here is always the sweep's: the number of the block's bytes that could go back.
 *
 * The sweep takes the bins from the highest down, and each bin from its front. Blocks also enter a
 * bin at the front, so those without a note come first. A sweep that is not thorough can therefore
 * leave a bin at the first block that has one.
 *
 * Include this file after defining `struct backend` with a member `store`. */
#ifndef KHEAP_STORE_SWEEP_H
#define KHEAP_STORE_SWEEP_H

/* Only an editor that opens this file by itself comes here before the store is defined. */
#ifndef KHEAP_STORE_H
#include "store.h"
struct backend {
    struct store store;
};
#endif

#define BACKEND_SWEEPS 1

#include "../sweep.h"
#include "store.h"

/* A free block that is smaller than this is not swept, as no page could go back from it. It is a
 * little under a page, because a grant of one page also holds its own record. */
#define SWEPT_LEAST (PAGE - PAGE / 8)

/* From this length on, a bin is a page wide or more. Rounding a request up to whole pages then no
 * longer takes it to the edge of its bin, so backend_round_up has to. */
#define WIDE_BINS_FROM (4 * PAGE / GRAIN)

/* How many free blocks backend_alloc_outside tries. */
#define OUTSIDE_PROBES 16

HELPER struct heap_stretch stretch_of(struct block *block)
{
    return block ? (struct heap_stretch){payload_of(block), payload_size(block)}
                 : (struct heap_stretch){0};
}

HELPER struct heap_stretch backend_latest_stretch(struct backend *backend)
{
    struct store *store = &backend->store;
    return stretch_of(store_current_holds(store, SWEPT_LEAST / GRAIN) ? store->current : NULL);
}

/* The highest occupied bin below `bin` that is swept, or 0. */
COLD static size_t swept_bin_below(const struct bins *bins, size_t bin)
{
    size_t word = bin / WORD_BITS;
    size_t bits = bins->occupied[word] & (((size_t)1 << bin % WORD_BITS) - 1);
    while (!bits && word)
        bits = bins->occupied[--word];
    bin = bits ? word * WORD_BITS + highest_bit(bits) : 0;
    return bin < bin_for(SWEPT_LEAST / GRAIN) ? 0 : bin;
}

/* The sweep goes on after the block that it passed last. It moves down a bin at the end of a list,
 * at a damaged block, and where the rest of the list already has notes and need not be looked at
 * again. */
COLD HELPER struct heap_stretch backend_next_stretch(struct backend *backend, bool thorough)
{
    struct bins *bins = &backend->store.bins;
    struct sweep *sweep = &bins->sweep;
    struct block *block = bins->first[sweep->bin];
    if (sweep->passed)
        block = bins_trust(bins, sweep->passed) ? sweep->passed->next : NULL;
    while (!block || !bins_trust_found(bins, block) ||
           (block->has_note && !thorough && !sweep->lost_its_place)) {
        sweep->passed = NULL;
        sweep->lost_its_place = false;
        sweep->bin = (uint8_t)swept_bin_below(bins, sweep->bin ? sweep->bin : BIN_COUNT);
        if (!sweep->bin)
            return stretch_of(NULL);
        block = bins->first[sweep->bin];
    }
    if (block->has_note)
        bins_drop_note(bins, block);
    return stretch_of(block);
}

HELPER void backend_pass_stretch(struct backend *backend, char *stretch, size_t spare)
{
    struct sweep *sweep = &backend->store.bins.sweep;
    sweep->passed = block_of(stretch);
    sweep->passed->has_note = true;
    *note_of(sweep->passed) = spare;
    sweep->spare += spare;
}

/* The bin that the sweep abandons may now have blocks without a note behind some that have one, so
 * the caller must follow this with a thorough sweep. */
HELPER void backend_restart_sweep(struct backend *backend)
{
    backend->store.bins.sweep.passed = NULL;
    backend->store.bins.sweep.bin = 0;
}

HELPER bool backend_is_sweeping(struct backend *backend)
{
    return backend->store.bins.sweep.bin;
}

HELPER size_t backend_spare_bytes(struct backend *backend)
{
    return backend->store.bins.sweep.spare;
}

/* Rounds a request up to the start of the next bin. A search tries only the first few blocks of the
 * request's own bin, so room that is made there could stay hidden behind smaller blocks, whereas
 * any block of a higher bin is found. While the own bin is empty nothing can hide it, and the
 * request stays as it is. */
HELPER size_t backend_round_up(struct backend *backend, size_t size, size_t align)
{
    size_t units = units_for(size) + worst_lead(align), bin = bin_for(units);
    if (units < WIDE_BINS_FROM || !backend->store.bins.first[bin])
        return size;
    size_t next_bin_units = (bin % 4 + 5) << (bin / 4 - 1);
    return size + next_bin_units * GRAIN - units * GRAIN;
}

HELPER bool is_outside(const struct heap_stretch avoided[2], const struct block *block,
                       size_t units)
{
    return !stretch_meets(avoided[0], block, units * GRAIN) &&
           !stretch_meets(avoided[1], block, units * GRAIN);
}

/* Cuts a live block from whichever end of a free one lies outside both stretches, or returns
 * NULL. */
COLD static void *cut_outside(struct store *store, struct block *block, size_t units,
                              const struct heap_stretch avoided[2])
{
    if (units_of(block) < units)
        return NULL;
    size_t lead = is_outside(avoided, block, units) ? 0 : lead_for_high_end(block, units);
    return is_outside(avoided, block_at(block, lead), units) ? store_cut(store, block, lead, units)
                                                             : NULL;
}

/* Like any search, this one tries the bins of the smallest blocks first. */
COLD HELPER void *backend_alloc_outside(struct backend *backend, size_t size,
                                        const struct heap_stretch avoided[2])
{
    struct store *store = &backend->store;
    size_t units = units_for(size), bin = bin_for(units) - 1;
    struct block *block = NULL;
    void *payload = NULL;
    store_set_current(store, NULL);
    for (int probes = OUTSIDE_PROBES; probes && !payload; probes--) {
        block = block ? block->next : NULL;
        if ((!block && !bins_above(&store->bins, bin, &block)) ||
            !bins_trust_found(&store->bins, block))
            break;
        bin = block->bin;
        payload = cut_outside(store, block, units, avoided);
    }
    return payload;
}

#endif
