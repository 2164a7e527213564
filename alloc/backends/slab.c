/* Size classes over the buddy system. A *slab* is one page of equal objects, after a header with a
 * bitmap of the vacant ones. Larger requests go straight to the buddy system (see buddies.h).
 *
 *   | struct slab | object | object | ... | object |
 *
 * A slab is on its class's list exactly when it has a vacancy, and it goes back to the buddy system
 * as soon as it is empty. */
#include "buddies.h"

#define BACKEND_SHRINKS 1
#define BACKEND_CHECKS 1
#define BACKEND_COUNTS 1

#define OBJECT_MAX 512
#define CLASS_COUNT (OBJECT_MAX / GRAIN + 1) /* class n holds n * 16 bytes */
#define VACANCY_WORDS (PAGE / GRAIN / WORD_BITS)

/* The last of a page's notes (see buddies.h) has this value if the page is a slab. */
#define NOTE_SLAB (NOTE_INNER - 1)

struct slab {
#if KHEAP_HARDEN
    uint64_t canary; /* the key, which an overflow from below meets first */
#endif
    struct slab *next, **link; /* `link` is what points to this slab */
    uint16_t object_size;
    uint16_t capacity, live; /* in objects */
    size_t vacant[VACANCY_WORDS];
};

#define SLAB_HEADER round_up(sizeof(struct slab), GRAIN)

struct backend {
    struct buddies buddies;
    struct slab *open[CLASS_COUNT]; /* for each class, the slabs that have a vacancy */
};

/* ---- The canary, which only a hardened build has ---- */

#if KHEAP_HARDEN

static void slab_seal(struct backend *backend, struct slab *slab)
{
    slab->canary = defence_key(defence_of(backend));
}

static bool slab_is_sealed(const struct region *region, const struct slab *slab)
{
    return slab->canary == region_key(region);
}

/* The first slab of a class that has a vacancy, or NULL. If that slab is damaged, it is reported
 * and the whole list is dropped. The other slabs of the list can then only be emptied. */
INLINE struct slab *first_open_slab(struct backend *backend, size_t size_class)
{
    struct slab *slab = backend->open[size_class];
    if (!slab || slab_is_sealed(region_of(backend, slab), slab))
        return slab;
    defence_note(defence_of(backend), slab);
    backend->open[size_class] = NULL;
    return NULL;
}

#else

#define slab_seal(backend, slab) ((void)0)
#define slab_is_sealed(region, slab) true
#define first_open_slab(backend, size_class) ((backend)->open[size_class])

#endif

/* ---- Slabs ---- */

static int8_t *slab_mark(const struct region *region, const void *page)
{
    return buddy_note(region, (const char *)page + PAGE - 1);
}

/* The slab that `address` lies in, or NULL if its page is not a slab. */
static struct slab *slab_holding(const struct region *region, const void *address)
{
    uintptr_t page = round_down((uintptr_t)address, PAGE);
    if (!buddy_fits(region, page, order_of(PAGE)) || *slab_mark(region, (void *)page) != NOTE_SLAB)
        return NULL;
    return (struct slab *)page;
}

static char *slab_object(struct slab *slab, size_t index)
{
    return (char *)slab + SLAB_HEADER + index * slab->object_size;
}

static size_t slab_index(struct slab *slab, const void *object)
{
    return ((uintptr_t)object - (uintptr_t)slab_object(slab, 0)) / slab->object_size;
}

static bool is_vacant(const struct slab *slab, size_t index)
{
    return slab->vacant[index / WORD_BITS] >> index % WORD_BITS & 1;
}

static void flip_vacancy(struct slab *slab, size_t index)
{
    slab->vacant[index / WORD_BITS] ^= (size_t)1 << index % WORD_BITS;
}

static void slab_list(struct backend *backend, struct slab *slab)
{
    slab->link = &backend->open[slab->object_size / GRAIN];
    slab->next = *slab->link;
    if (slab->next)
        slab->next->link = &slab->next;
    *slab->link = slab;
}

static void slab_unlist(struct slab *slab)
{
    *slab->link = slab->next;
    if (slab->next)
        slab->next->link = slab->link;
}

static struct slab *slab_create(struct backend *backend, size_t object_size)
{
    struct slab *slab = buddies_take(backend, &backend->buddies, PAGE, PAGE);
    if (!slab)
        return NULL;
    size_t capacity = (PAGE - SLAB_HEADER) / object_size;
    fill_words(slab, sizeof *slab, 0);
    slab->object_size = (uint16_t)object_size;
    slab->capacity = (uint16_t)capacity;
    slab_seal(backend, slab);
    for (size_t word = 0; word < capacity / WORD_BITS; word++)
        slab->vacant[word] = SIZE_MAX;
    slab->vacant[capacity / WORD_BITS] = ((size_t)1 << capacity % WORD_BITS) - 1;
    *slab_mark(region_of(backend, slab), slab) = NOTE_SLAB;
    slab_list(backend, slab);
    return slab;
}

static void *slab_take(struct slab *slab)
{
    size_t word = 0;
    while (!slab->vacant[word])
        word++;
    size_t index = word * WORD_BITS + lowest_bit(slab->vacant[word]);
    flip_vacancy(slab, index);
    if (++slab->live == slab->capacity)
        slab_unlist(slab);
    return slab_object(slab, index);
}

/* ---- The back end ---- */

static size_t backend_need(struct backend *backend, size_t size, size_t align)
{
    (void)backend;
    return buddies_need(align > GRAIN ? size : max_size(size, PAGE), align);
}

static void backend_add(struct backend *backend, struct region *region)
{
    buddies_add(&backend->buddies, region);
}

static bool backend_shrink(struct backend *backend, struct region *region, char *end)
{
    return end == region->start && buddies_drop(&backend->buddies, region);
}

/* If no page is left for a new slab, a small block of the buddy system can still serve. */
static inline void *backend_alloc(struct backend *backend, size_t size, size_t align)
{
    if (size <= OBJECT_MAX && align <= GRAIN) {
        size_t object_size = round_up(size, GRAIN);
        struct slab *slab = first_open_slab(backend, object_size / GRAIN);
        if (!slab)
            slab = slab_create(backend, object_size);
        if (slab)
            return slab_take(slab);
    }
    return buddies_take(backend, &backend->buddies, size, align);
}

static inline bool backend_is_live(struct backend *backend, struct region *region, void *block)
{
    (void)backend;
    struct slab *slab = slab_holding(region, block);
    if (!slab)
        return buddy_is_live(region, block);
    if (!slab_is_sealed(region, slab))
        return false;
    size_t index = slab_index(slab, block);
    return index < slab->capacity && block == slab_object(slab, index) && !is_vacant(slab, index);
}

static inline size_t backend_size(struct backend *backend, void *block)
{
    struct region *region = region_of(backend, block);
    struct slab *slab = slab_holding(region, block);
    return slab ? slab->object_size : buddy_size(region, block);
}

static inline void backend_free(struct backend *backend, void *block)
{
    struct region *region = region_of(backend, block);
    struct slab *slab = slab_holding(region, block);
    if (slab) {
        flip_vacancy(slab, slab_index(slab, block));
        if (slab->live-- == slab->capacity)
            slab_list(backend, slab);
        if (slab->live)
            return;
        slab_unlist(slab);
        *slab_mark(region, slab) = 0;
        block = slab;
    }
    buddies_give(&backend->buddies, region, block);
}

static inline size_t backend_free_bytes(struct backend *backend)
{
    return backend->buddies.bytes;
}

static size_t backend_largest(struct backend *backend)
{
    size_t size_class = CLASS_COUNT - 1;
    while (size_class && !backend->open[size_class])
        size_class--;
    return max_size(size_class * GRAIN, buddies_largest(&backend->buddies));
}

static bool walk_slab_or_buddy(struct region *region, char *block, size_t size, struct walk *walk)
{
    struct slab *slab = slab_holding(region, block);
    if (!slab)
        return walk_whole_buddy(region, block, size, walk);
    if (!slab_is_sealed(region, slab) || !slab->object_size || slab->object_size % GRAIN ||
        slab->capacity != (PAGE - SLAB_HEADER) / slab->object_size)
        return false;
    size_t live = 0;
    for (size_t index = 0; index < slab->capacity; index++) {
        bool is_live = !is_vacant(slab, index);
        if (is_live)
            live++;
        walk->visit(walk, slab_object(slab, index), slab->object_size, is_live);
    }
    if (live < slab->capacity)
        walk->tally++;
    return live == slab->live;
}

static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk)
{
    (void)backend;
    return buddies_walk(region, walk, walk_slab_or_buddy);
}

/* The walk's tally counts the free blocks of the buddy system and the open slabs together. */
static bool backend_check(struct backend *backend, const struct walk *walk)
{
    size_t open_slabs = 0;
    for (size_t size_class = 0; size_class < CLASS_COUNT; size_class++)
        for (struct slab **link = &backend->open[size_class]; *link; link = &(*link)->next) {
            struct region *region = region_of(backend, *link);
            if (!region || slab_holding(region, *link) != *link)
                return false;
            note_suspect(backend, *link);
            if ((*link)->link != link || (*link)->object_size != size_class * GRAIN)
                return false;
            open_slabs++;
        }
    return buddies_check(backend, &backend->buddies, walk->tally - open_slabs);
}
