/* With an observer on: telling a dump or a log where each shared object was loaded, so that the
 * report can turn addresses into names. A site may lie in an object that has since been closed, so
 * dlclose is wrapped to remember those too. */
#define _GNU_SOURCE
#include <kheap_log.h>

#if KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS
#include <dlfcn.h>
#include <limits.h>
#include <link.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#define CLOSED_MAX 1024

struct module {
    kheap_module_t place;
    uint64_t build;
};

/* A copy of a module's description, which stays valid after the object has been closed. */
struct remembered {
    struct module module;
    char path[512];
};

static char program_path[PATH_MAX];

/* A thread claims an entry of `closed` by incrementing closed_count. Others may read the entry once
 * it is marked as complete. */
static struct remembered closed[CLOSED_MAX];
static atomic_bool is_complete[CLOSED_MAX];
static atomic_size_t closed_count;

__attribute__((constructor)) static void find_program(void)
{
    if (readlink("/proc/self/exe", program_path, sizeof program_path - 1) < 0)
        program_path[0] = '\0';
}

/* Returns the first 8 bytes of the GNU build ID in a segment of ELF notes, or 0 if it has none. */
static uint64_t build_id_in(const unsigned char *notes, size_t size)
{
    uint64_t build = 0;
    for (size_t at = 0; at + sizeof(ElfW(Nhdr)) <= size;) {
        const ElfW(Nhdr) *note = (const void *)(notes + at);
        const unsigned char *name = notes + at + sizeof *note,
                            *id = name + ((note->n_namesz + 3) & ~3u);
        at = (size_t)(id - notes) + ((note->n_descsz + 3) & ~3u);
        if (at <= size && note->n_type == NT_GNU_BUILD_ID && note->n_namesz == 4 &&
            !memcmp(name, "GNU", 4))
            for (size_t byte = 0; byte < sizeof build && byte < note->n_descsz; byte++)
                build = build << 8 | id[byte];
    }
    return build;
}

static struct module module_of(const struct dl_phdr_info *object)
{
    uintptr_t bias = object->dlpi_addr;
    struct module module = {
        {UINTPTR_MAX, 0, bias, *object->dlpi_name ? object->dlpi_name : program_path}, 0};
    for (const ElfW(Phdr) *part = object->dlpi_phdr; part < object->dlpi_phdr + object->dlpi_phnum;
         part++) {
        if (part->p_type == PT_NOTE && !module.build)
            module.build = build_id_in((const void *)(bias + part->p_vaddr), part->p_memsz);
        if (part->p_type != PT_LOAD)
            continue;
        if (module.place.start == UINTPTR_MAX) /* segments are in order of address */
            module.place.start = bias + part->p_vaddr;
        module.place.end = bias + part->p_vaddr + part->p_memsz;
    }
    return module;
}

struct supply_search {
    size_t to_skip;
    struct module *found;
};

static int visit_object(struct dl_phdr_info *object, size_t size, void *context)
{
    (void)size;
    struct supply_search *search = context;
    if (search->to_skip) {
        search->to_skip--;
        return false;
    }
    *search->found = module_of(object);
    return true;
}

/* Modules are numbered with the program first, then the loaded objects, and the closed
 * ones last. */
static bool find_module(size_t index, struct module *out)
{
    struct supply_search search = {index, out};
    if (dl_iterate_phdr(visit_object, &search))
        return true;
    if (search.to_skip >= CLOSED_MAX || !is_complete[search.to_skip])
        return false;
    *out = closed[search.to_skip].module;
    out->place.path = closed[search.to_skip].path;
    return true;
}

bool kheap_log_module(size_t index, kheap_module_t *out)
{
    struct module module;
    if (!find_module(index, &module))
        return false;
    *out = module.place;
    return true;
}

uint64_t kheap_log_build(size_t index)
{
    struct module module;
    return find_module(index, &module) ? module.build : 0;
}

#if KHEAP_SITES
struct snapshot {
    struct remembered *all;
    size_t count, capacity;
};

static int note_object(struct dl_phdr_info *object, size_t size, void *context)
{
    (void)size;
    struct snapshot *snapshot = context;
    size_t index = snapshot->count++;
    if (index < snapshot->capacity) {
        struct remembered *entry = &snapshot->all[index];
        entry->module = module_of(object);
        snprintf(entry->path, sizeof entry->path, "%s", entry->module.place.path);
    }
    return false;
}

/* Remembers an object if it has been unloaded, which is so if its addresses can be reserved. They
 * then stay reserved, so that no later object gets the same addresses. */
static void remember_if_gone(const struct remembered *entry)
{
    uintptr_t start = entry->module.place.start & -(uintptr_t)getpagesize();
    size_t size = entry->module.place.end - start;
    void *reserved =
        mmap((void *)start, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    size_t index = reserved == (void *)start ? closed_count++ : CLOSED_MAX;
    if (index < CLOSED_MAX) {
        closed[index] = *entry;
        is_complete[index] = true;
    } else if (reserved != MAP_FAILED) {
        munmap(reserved, size);
    }
}

/* Closing one object may unload others that only it needed, so every object is
 * checked afterwards. */
int dlclose(void *handle)
{
    struct snapshot before = {0};
    dl_iterate_phdr(note_object, &before);
    size_t capacity = before.count, size = capacity * sizeof *before.all;
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    before = (struct snapshot){memory, 0, memory == MAP_FAILED ? 0 : capacity};
    dl_iterate_phdr(note_object, &before);

    int (*libc_dlclose)(void *);
    *(void **)&libc_dlclose = dlsym(RTLD_NEXT, "dlclose");
    int status = libc_dlclose(handle);
    for (size_t nth = 0; nth < before.count && nth < before.capacity; nth++)
        remember_if_gone(&before.all[nth]);
    if (memory != MAP_FAILED)
        munmap(memory, size);
    return status;
}
#endif
#endif
