/* Chaos: a two-ended bump allocator, correct for any program and tuned for the stress rounds.
 *
 *   | slots | odd items, kept -> |            gap            | <- even items, soon freed |
 *                               head                        tail
 *
 * Items take turns at the two ends of the gap, which is the store's current block. Freeing next to
 * the gap widens it; anything else that is freed merges into a hole, and the head fills holes
 * before it advances. A request aligned to 8 is a vector's buffer, not an item: it leaves the turn
 * alone, and may have one of three slots. A round is the items between two frees of an item. */
#include "store/store.h"

#define BUFFER_ALIGN 8
#define SLOT_COUNT 3
#define SLOT_SIZE(slot) ((size_t)96 << (slot))

/* A round with fewer items than this is no pattern, and the heap does not grow ahead for the
 * next. */
#define ROUND_MIN_ITEMS 8

/* An item has this in the `bin` of its tag, so that freeing a buffer can leave the turn alone
 * too. */
#define IS_ITEM 1

#define BACKEND_GROWS_AHEAD 1
#define BACKEND_RESHAPES 1
#define BACKEND_SLIDES 1

struct backend {
    struct store store;
    struct block *slots[SLOT_COUNT]; /* reserved while idle; NULL in a tiny heap */
    bool has_region;
    bool grows_in_place; /* the latest memory adjoined earlier memory */
    size_t items;        /* in this round; even ones go to the tail */
    size_t round_units;  /* taken by this round's items */
    size_t forecast;     /* units that the next round should need, or 0 */
};

#include "store/tagged.h"

/* Memory that is freed or added becomes current. This brings the old gap, `block`, back if it is
 * the wider of the two. */
static void offer_as_gap(struct store *store, struct block *block)
{
    if (!block || store_current_holds(store, units_of(block)))
        return;
    store_detach(store, block);
    store_set_current(store, block);
}

/* A cut makes its leftover current. If it was a cut from a hole, the gap has to come back. */
static void restore_gap(struct store *store, struct block *gap)
{
    if (gap && gap != store->current) {
        store_detach(store, gap);
        store_set_current(store, gap);
    }
}

static void reserve_slots(struct backend *chaos, struct block *memory)
{
    if (payload_size(memory) < 4 * SLOT_SIZE(SLOT_COUNT))
        return;
    for (size_t slot = 0; slot < SLOT_COUNT; slot++) {
        store_cut_low(&chaos->store, memory, units_for(SLOT_SIZE(slot)));
        memory->state = reserved_state(store_key(&chaos->store), memory);
        chaos->slots[slot] = memory;
        memory = block_after(memory);
    }
}

static void *take_slot(struct backend *chaos, size_t size)
{
    for (size_t slot = 0; slot < SLOT_COUNT; slot++) {
        struct block *block = chaos->slots[slot];
        if (size == SLOT_SIZE(slot) && block && is_reserved_tag(store_key(&chaos->store), block)) {
            block->state = live_state(store_key(&chaos->store), block);
            return payload_of(block);
        }
    }
    return NULL;
}

static bool is_slot(const struct backend *chaos, const struct block *block)
{
    for (size_t slot = 0; slot < SLOT_COUNT; slot++)
        if (block == chaos->slots[slot])
            return true;
    return false;
}

static void *take_from_head(struct store *store, size_t units)
{
    struct block *gap = store_current(store), *hole = bins_find(&store->bins, units);
    if (!hole)
        return store_current_holds(store, units) ? store_cut_low(store, gap, units) : NULL;
    void *payload = store_cut_low(store, hole, units);
    restore_gap(store, gap);
    return payload;
}

static void *cut_high(struct store *store, struct block *block, size_t units)
{
    return store_cut(store, block, lead_for_high_end(block, units), units);
}

static void *take_from_tail(struct store *store, size_t units)
{
    if (store_current_holds(store, units))
        return cut_high(store, store->current, units);
    struct block *hole = bins_find(&store->bins, units);
    return hole ? cut_high(store, hole, units) : NULL;
}

static size_t backend_need(struct backend *chaos, size_t size, size_t align)
{
    (void)chaos;
    return store_need(size, align);
}

static void backend_add(struct backend *chaos, struct region *region)
{
    struct block *gap = store_current(&chaos->store);
    store_add(&chaos->store, region);
    offer_as_gap(&chaos->store, gap);
    if (!chaos->has_region)
        reserve_slots(chaos, first_block(region));
    chaos->has_region = true;
    chaos->grows_in_place = false;
}

static void backend_extend(struct backend *chaos, struct region *region, char *old_end)
{
    struct block *gap = store_current(&chaos->store);
    bool widens_gap = gap && block_after(gap) == fence_at(old_end);
    store_extend(&chaos->store, region, old_end);
    if (!widens_gap)
        offer_as_gap(&chaos->store, gap);
    chaos->grows_in_place = true;
}

/* Before a round starts the tail is empty, so a new page widens the gap itself. Later it would lie
 * beyond live blocks. */
static inline bool backend_wants_page(struct backend *chaos, size_t size, size_t align)
{
    return align == 1 && !chaos->items && chaos->grows_in_place &&
           store_current_holds(&chaos->store, units_for(size)) &&
           !store_current_holds(&chaos->store, chaos->forecast);
}

static inline void *backend_alloc(struct backend *chaos, size_t size, size_t align)
{
    struct store *store = &chaos->store;
    size_t units = units_for(size);
    if (align > GRAIN)
        return store_take_aligned(store, units, align);
    if (align == BUFFER_ALIGN) {
        void *slot = take_slot(chaos, size);
        return slot ? slot : take_from_head(store, units);
    }
    void *item = chaos->items % 2 ? take_from_head(store, units) : take_from_tail(store, units);
    if (item) {
        block_of(item)->bin = IS_ITEM;
        chaos->items++;
        chaos->round_units += units;
    }
    return item;
}

/* Starting the count again puts the turn back in step, whatever has gone before. */
static void end_round(struct backend *chaos)
{
    if (!chaos->items)
        return;
    /* Each item may be a unit longer next time. */
    chaos->forecast = chaos->items >= ROUND_MIN_ITEMS ? chaos->round_units + chaos->items : 0;
    chaos->items = chaos->round_units = 0;
}

static inline void backend_free(struct backend *chaos, void *payload)
{
    struct block *block = block_of(payload);
    if (is_slot(chaos, block)) {
        block->state = reserved_state(store_key(&chaos->store), block);
        return;
    }
    struct block *gap = store_current(&chaos->store);
    bool widens_gap = gap && (block_after(block) == gap || block_after(gap) == block);
    if (block->bin == IS_ITEM)
        end_round(chaos);
    store_give(&chaos->store, block);
    if (!widens_gap)
        offer_as_gap(&chaos->store, gap);
}

static inline bool backend_resize(struct backend *chaos, void *payload, size_t size)
{
    struct block *block = block_of(payload), *gap = store_current(&chaos->store);
    if (is_slot(chaos, block))
        return size <= payload_size(block);
    bool at_head = block_after(block) == gap;
    bool resized = store_resize(&chaos->store, block, units_for(size));
    if (!at_head)
        restore_gap(&chaos->store, gap);
    return resized;
}

static void *backend_slide(struct backend *chaos, void *payload, size_t size, size_t align)
{
    struct block *block = block_of(payload);
    return is_slot(chaos, block) ? NULL : store_slide(&chaos->store, block, units_for(size), align);
}

static bool walk_idle_slot(struct backend *chaos, struct block *slot, struct walk *walk)
{
    walk->visit(walk, payload_of(slot), payload_size(slot), false);
    return is_slot(chaos, slot);
}

static bool backend_walk(struct backend *chaos, struct region *region, struct walk *walk)
{
    return store_walk(chaos, region, walk, walk_idle_slot);
}
