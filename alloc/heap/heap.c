/* The calls of kheap.h that make a heap, and that deal with its blocks and its memory. The bodies
 * of the common ones are in allocate.h, free.h and resize.h. The library is compiled as one unit
 * with its back end, so the usual path of a call ends up as a single function. */
#include "../supply/trim.h"
#include "resize.h"

#if KHEAP_HARDEN
/* A port that relies on hardening refers to this symbol, so that it cannot be linked to a library
 * that lacks it. */
extern const volatile char kheap_built_with_KHEAP_HARDEN;
const volatile char kheap_built_with_KHEAP_HARDEN = 1;
#endif

COLD kheap_t *kheap_create(void *memory, size_t size, const kheap_config_t *config)
{
    size_t taken = padding(memory, _Alignof(kheap_t)) + sizeof(kheap_t);
    if (!is_valid_range(memory, size) || size < taken ||
        (!GIVES_BACK_UNASKED && config && config->keep_free))
        return NULL;
    unpoison_memory(memory, size); /* the memory may have been a heap before */
    kheap_t *heap = (void *)((char *)memory + taken - sizeof(kheap_t));
    __builtin_memset(heap, 0, sizeof *heap);
    if (config) /* an assignment would be unrolled into more code */
        __builtin_memmove(&heap->config, config, sizeof *config);
    heap->self_seal = scatter((uintptr_t)heap);
    caches_init(&heap->caches);
    if (!observe_init(heap, &heap->config, memory, size, &taken))
        return NULL;

    struct core *core = &heap->core;
    shared_store(&core->fail_allocation, heap->config.fail_allocation, relaxed);
    core->fail_growth = heap->config.fail_growth;
    core->gives_back = heap->config.release;
    if (GIVES_BACK_UNASKED && !core->gives_back)
        heap->config.keep_free = 0;
    core->from_top = heap->config.trim_from_top;
    core->frontier = (char *)((uintptr_t)memory + size);
    regions_init(core_regions(core), heap->config.grow);
    if (!KHEAP_NO_WHOLE_PAGES)
        core_regions(core)->by_pages =
            BACKEND_RESHAPES && core->gives_back && heap->config.release_pages;
    defence_init(defence_of(&core->backend), heap->config.secret);
    unchecked_begin();
    bool fits = core_add_memory(core, memory, size, taken);
    unchecked_end();
    if (!fits)
        return NULL;
    core_open_fast_path(core);
    while (core_rebuild_step(core))
        continue;
    core_reset_low_water(core);
    return heap;
}

COLD kheap_status_t kheap_add_region(kheap_t *heap, void *memory, size_t size)
{
    if (!is_valid_range(memory, size))
        return KHEAP_INVALID;
    heap_lock(heap);
    kheap_status_t status = KHEAP_OVERLAP;
    if (!core_overlaps(&heap->core, memory, size))
        status = core_add_memory(&heap->core, memory, size, 0) ? KHEAP_OK : KHEAP_TOO_SMALL;
    heap_unlock(heap);
    finish_rebuild(heap);
    return status;
}

NEVER_INLINE void *kheap_alloc(kheap_t *heap, size_t size)
{
    return allocate(heap, metadata_for(heap, size), GRAIN, PLAIN_CALL);
}

NEVER_INLINE void *kheap_alloc_aligned(kheap_t *heap, size_t size, size_t align)
{
    return likely(is_power_of_two(align))
               ? allocate(heap, metadata_for(heap, size), align, ALIGNED_CALL)
               : NULL;
}

void *kheap_alloc_with(kheap_t *heap, size_t size, size_t align, unsigned flags)
{
    if (!is_power_of_two(align) || flags & ~(unsigned)(KHEAP_ZERO | KHEAP_NO_WAIT))
        return NULL;
    struct call_metadata metadata = metadata_for(heap, size);
    void *block = flags & KHEAP_NO_WAIT ? allocate_at_once(heap, metadata, align)
                                        : allocate_aligned(heap, metadata, align);
    return block && flags & KHEAP_ZERO ? __builtin_memset(block, 0, size) : block;
}

void *kheap_calloc(kheap_t *heap, size_t count, size_t size)
{
    size_t bytes;
    if (__builtin_mul_overflow(count, size, &bytes))
        return NULL;
    void *block = allocate_aligned(heap, metadata_for(heap, bytes), GRAIN);
    return block ? __builtin_memset(block, 0, bytes) : NULL;
}

NEVER_INLINE void *kheap_realloc(kheap_t *heap, void *block, size_t size)
{
    void *caller = caller_on_entry();
    return resize(heap, block, metadata_for(heap, size), caller);
}

void *kheap_realloc_aligned(kheap_t *heap, void *block, size_t size, size_t align)
{
    if (!is_power_of_two(align))
        return NULL;
    struct call_metadata metadata = metadata_for(heap, size);
    return block ? reallocate(heap, block, metadata, align, 0, CALLER)
                 : allocate_aligned(heap, metadata, align);
}

bool kheap_resize(kheap_t *heap, void *block, size_t size)
{
    return block && resize_without_moving(heap, block, metadata_for(heap, size), CALLER);
}

/* If `caller` is NULL, the wrapper itself is recorded, as a site cannot be 0. */
#define metadata_for_wrapper(heap, size, caller)                                                   \
    metadata_from(heap, size, (caller) ? (caller) : CALLER, true)

void *kheap_alloc_for(kheap_t *heap, size_t size, size_t align, void *caller)
{
    if (!CALLERS_ARE_KEPT && align == GRAIN)
        return allocate(heap, metadata_for(heap, size), GRAIN, PLAIN_CALL);
    if (!is_power_of_two(align))
        return NULL;
    return allocate_aligned(heap, metadata_for_wrapper(heap, size, caller), align);
}

void *kheap_realloc_for(kheap_t *heap, void *block, size_t size, size_t align, void *caller)
{
    if (!is_power_of_two(align))
        return NULL;
    struct call_metadata metadata = metadata_for_wrapper(heap, size, caller);
    caller = caller ? caller : CALLER;
    if (align == GRAIN)
        return resize(heap, block, metadata, caller);
    return block ? reallocate(heap, block, metadata, align, 0, caller)
                 : allocate_aligned(heap, metadata, align);
}

NEVER_INLINE void kheap_free(kheap_t *heap, void *block)
{
    deallocate(heap, block, NULL);
}

size_t kheap_usable_size(kheap_t *heap, const void *block)
{
    void *address = (void *)(uintptr_t)block;
    if (!block)
        return 0;
    size_t usable = measure_block(heap, address);
    if (usable)
        return trailer_read(address, usable).size;
    report_misuse(heap, block, CALLER);
    return 0;
}

COLD size_t kheap_trim(kheap_t *heap)
{
    if (!heap->config.release)
        return 0;
    guard_drain(heap, true, CALLER);
    return trim_everything(heap);
}

COLD void kheap_flush_cpu(kheap_t *heap)
{
    flush_and_give_back(heap);
}
