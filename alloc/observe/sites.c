/* The calls of kheap_sites.h, which read the table of sites. None of them takes a lock. */
#include "sites.h"

static kheap_site_count_t site_count(struct sites *sites, size_t index)
{
    struct site *site = &sites->table[index];
    return (kheap_site_count_t){(unsigned)index, shared_load(&site->bytes, relaxed),
                                shared_load(&site->blocks, relaxed)};
}

bool kheap_site_read(kheap_t *heap, unsigned site, kheap_site_t *out)
{
    struct sites *sites = &observers_of(heap)->sites;
    /* Acquire pairs with the release in site_claim. */
    if (site > sites->mask || !shared_load(&sites->table[site].frame[0], acquire))
        return false;
    *out = (kheap_site_t){.live = site_count(sites, site)};
    for (; site != KHEAP_OTHER_SITE && out->depth < KHEAP_SITE_DEPTH; out->depth++) {
        out->frame[out->depth] =
            (void *)shared_load(&sites->table[site].frame[out->depth], relaxed);
        if (!out->frame[out->depth])
            break;
    }
    return true;
}

bool kheap_site_next(kheap_t *heap, size_t *cursor, kheap_site_t *out)
{
    while (*cursor <= observers_of(heap)->sites.mask)
        if (kheap_site_read(heap, (unsigned)(*cursor)++, out))
            return true;
    return false;
}

size_t kheap_sites_snapshot(kheap_t *heap, kheap_site_count_t *out, size_t capacity)
{
    size_t count = 0;
    for (size_t index = 0; index <= observers_of(heap)->sites.mask; index++) {
        kheap_site_count_t live = site_count(&observers_of(heap)->sites, index);
        if (!live.blocks)
            continue;
        if (count < capacity)
            out[count] = live;
        count++;
    }
    return count;
}

/* Both snapshots are in order of site, so one pass matches them up. What has grown is sorted by
 * insertion into the part of `after` that has been read already. */
size_t kheap_sites_growth(const kheap_site_count_t *before, size_t before_count,
                          kheap_site_count_t *after, size_t after_count)
{
    size_t count = 0, older = 0;
    for (size_t newer = 0; newer < after_count; newer++) {
        kheap_site_count_t grown = after[newer];
        while (older < before_count && before[older].site < grown.site)
            older++;
        if (older < before_count && before[older].site == grown.site) {
            grown.bytes -= min_size(grown.bytes, before[older].bytes);
            grown.blocks -= min_size(grown.blocks, before[older].blocks);
        }
        if (!grown.bytes && !grown.blocks)
            continue;
        size_t at = count++;
        for (; at && after[at - 1].bytes < grown.bytes; at--)
            after[at] = after[at - 1];
        after[at] = grown;
    }
    return count;
}
