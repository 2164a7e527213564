/* With an observer on: the shared objects that a log names, and a dump at exit for KHEAP_DUMP. */
#define _GNU_SOURCE
#include <kheap_log.h>
#include <kheap_malloc.h>

#if KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <link.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static char program_path[PATH_MAX];

struct search {
    size_t to_skip;
    kheap_module_t *found;
};

__attribute__((constructor)) static void find_program(void)
{
    if (readlink("/proc/self/exe", program_path, sizeof program_path - 1) < 0)
        program_path[0] = '\0';
}

static int visit_object(struct dl_phdr_info *object, size_t size, void *context)
{
    (void)size;
    struct search *search = context;
    if (search->to_skip--)
        return false;
    kheap_module_t module = {UINTPTR_MAX, 0, object->dlpi_addr,
                             *object->dlpi_name ? object->dlpi_name : program_path};
    for (const ElfW(Phdr) *part = object->dlpi_phdr; part < object->dlpi_phdr + object->dlpi_phnum;
         part++) {
        if (part->p_type != PT_LOAD)
            continue;
        if (module.start == UINTPTR_MAX) /* they are in order of address */
            module.start = module.bias + part->p_vaddr;
        module.end = module.bias + part->p_vaddr + part->p_memsz;
    }
    *search->found = module;
    return true;
}

/* The program comes first. */
bool kheap_log_module(size_t index, kheap_module_t *out)
{
    return dl_iterate_phdr(visit_object, &(struct search){index, out});
}

static void write_to_file(void *file, const char *text, size_t length)
{
    for (ssize_t written; length && (written = write(*(int *)file, text, length)) > 0;) {
        text += written;
        length -= (size_t)written;
    }
}

/* Each process has a file of its own, as children inherit the variable. */
__attribute__((destructor)) static void dump_at_exit(void)
{
    const char *name = secure_getenv("KHEAP_DUMP");
    if (!name || !*name || !kheap_malloc_heap())
        return;
#if KHEAP_SCAN
    kheap_malloc_scan();
#endif
    static char path[PATH_MAX]; /* on the stack, what it held before would be a root */
    snprintf(path, sizeof path, "%s.%d", name, (int)getpid());
    int file = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    if (file < 0) {
        dprintf(STDERR_FILENO, "kheap: cannot write %s: %s\n", path, strerror(errno));
        return;
    }
    kheap_dump(kheap_malloc_heap(), write_to_file, &file);
    close(file);
}
#endif
