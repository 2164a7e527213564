/* Whichever standard name or arena allocates, the site starts at its caller, and so does the
 * guard's `allocated_by`. Build with -fno-builtin and -fno-omit-frame-pointer. */
#define _GNU_SOURCE
#undef NDEBUG
#include <assert.h>
#include <malloc.h>
#include <stdlib.h>
#include <string.h>

#include <kheap_gc.h>
#include <kheap_malloc.h>
#include <kheap_sites.h>

#define WAYS 14
#define SIZE ((size_t)KHEAP_PAGE_SIZE)

/* The linker's bounds of the section that holds nothing but `allocate`. */
extern char allocate_start[] __asm__("__start_allocating"), allocate_end[] __asm__(
                                                                "__stop_allocating");

void *glibc_malloc(size_t size) __asm__("__libc_malloc");

static char text[SIZE + 2];
static kheap_gc_t *arena;
static void *return_address;
static kheap_fault_t last_fault;

__attribute__((noinline, section("allocating"))) static void allocate(int way, void **block)
{
    static const kheap_gc_type_t type = {.name = "leaf"};
    return_address = __builtin_return_address(0);
    *block = way == 0                          ? malloc(SIZE)
             : way == 1                        ? calloc(SIZE, 1)
             : way == 2                        ? realloc(NULL, SIZE)
             : way == 3                        ? realloc(*block, SIZE)
             : way == 4                        ? reallocarray(*block, SIZE, 1)
             : way == 5                        ? aligned_alloc(64, SIZE)
             : way == 6                        ? memalign(64, SIZE)
             : way == 7                        ? valloc(SIZE)
             : way == 8                        ? pvalloc(SIZE)
             : way == 9                        ? glibc_malloc(SIZE)
             : way == 10                       ? kheap_gc_alloc(arena, &type, SIZE)
             : way == 11                       ? strdup(text + 1)
             : way == 12                       ? strndup(text, SIZE)
             : posix_memalign(block, 64, SIZE) ? NULL
                                               : *block;
}

static bool is_in_allocate(const char *address)
{
    return address > allocate_start && address < allocate_end;
}

static void note_fault(void *context, const kheap_fault_t *fault)
{
    (void)context;
    last_fault = *fault;
}

int main(void)
{
    static char memory[1 << 20];
    kheap_t *heap = kheap_create(memory, sizeof memory, &(kheap_config_t){.on_fault = note_fault});
    assert(kheap_malloc_use(heap) == KHEAP_OK);
    arena = kheap_gc_create(heap);
    memset(text, 'x', SIZE + 1);
    for (volatile int way = 0; way < WAYS; way++) {
        void *block = malloc(1);
        allocate(way, &block);
        assert(block);
        assert((way != 11 && way != 12) || strcmp(block, text + 1) == 0);
        if (KHEAP_GUARD) {
            last_fault.allocated_by = NULL;
            kheap_free(heap, (char *)block + 16);
            assert(is_in_allocate(last_fault.allocated_by));
        }
    }
#if KHEAP_SITES
    size_t cursor = 0, found = 0;
    for (kheap_site_t site; kheap_site_next(heap, &cursor, &site);) {
        if (site.live.bytes < SIZE)
            continue;
        assert(is_in_allocate(site.frame[0]));
        assert(KHEAP_SITE_DEPTH == 1 || site.frame[1] == return_address);
        found += site.live.blocks;
    }
    assert(found == WAYS);
#endif
}
