/* With an observer on, KHEAP_DUMP=name in the environment makes the process write a dump to
 * name.PID as it ends. A destructor does that at exit, and signals.c calls back when a signal ends
 * the process. */
#define _GNU_SOURCE
#include <kheap_log.h>
#include <kheap_malloc.h>

#if KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS
#include <fcntl.h>
#include <limits.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/auxv.h>

#include "complain.h"
#include "pages.h"
#include "port.h"
#include "signals.h"
#include "stop.h"

#define VARIABLE "KHEAP_DUMP="

/* `setting` is "KHEAP_DUMP=path" as the process was started with it, but with the path made
 * absolute. It is empty if the variable was not set. */
static char setting[PATH_MAX];
static char start_directory[PATH_MAX];

static atomic_bool has_begun, has_ended;
static THREAD_LOCAL bool is_dumping;

static void write_to_file(void *file, const char *text, size_t length)
{
    for (ssize_t written; length && (written = write(*(int *)file, text, length)) > 0;) {
        text += written;
        length -= (size_t)written;
    }
}

/* Writes `before`, and then `name` as an absolute path. The result is empty if it does not fit. */
static void make_absolute(char *out, size_t size, const char *before, const char *name)
{
    const char *folder = *name == '/' ? "" : start_directory;
    if ((size_t)snprintf(out, size, "%s%s%s%s", before, folder, *folder ? "/" : "", name) >= size)
        *out = '\0';
}

/* Each process writes a file of its own, because children inherit the variable. */
static void write_dump(const char *name)
{
#if KHEAP_SCAN
    kheap_malloc_scan();
#endif
    static char text[PATH_MAX + 16]; /* static, as stale bytes on the stack would be a root */
    make_absolute(text, PATH_MAX, "", name);
    sprintf(text + strlen(text), ".%d", (int)getpid());
    int file = open(text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    if (file < 0) {
        complain("cannot write ", text);
        return;
    }
    if (unstopped_threads) {
        int length = sprintf(text, "@kheap-dump1 #0 threads unstopped=%zu;\n", unstopped_threads);
        write_to_file(&file, text, (size_t)length);
    }
    kheap_dump(kheap_malloc_heap(), write_to_file, &file);
    close(file);
}

/* Writes the dump, once for each process. A thread that comes second waits for the first, because
 * it would otherwise end the process in the middle of the dump. */
__attribute__((destructor)) static void dump_once(void)
{
    const char *name = secure_getenv("KHEAP_DUMP");
    if (!name && *setting)
        name = setting + strlen(VARIABLE);
    if (!name || !*name || is_dumping)
        return;
    if (pages_is_making_heap || threads_defer_signal(0)) {
        complain("no dump: the process was ended by a signal that interrupted the heap", "");
        return;
    }
    if (!kheap_malloc_heap())
        return;
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    is_dumping = true;
    if (!atomic_exchange(&has_begun, true)) {
        write_dump(name);
        has_ended = true;
    }
    while (!has_ended)
        usleep(1000);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

static void reset_after_fork(void)
{
    has_begun = has_ended = is_dumping = false;
}

/* This constructor runs before the libc is initialised, so getenv does not work yet. */
__attribute__((constructor)) static void prepare_dump(int count, char **arguments,
                                                      char **environment)
{
    (void)count, (void)arguments;
    pthread_atfork(NULL, NULL, reset_after_fork);
    if (!getcwd(start_directory, sizeof start_directory))
        *start_directory = '\0';
    for (char **entry = environment; entry && *entry && !*setting && !getauxval(AT_SECURE); entry++)
        if (!strncmp(*entry, VARIABLE, strlen(VARIABLE)) && (*entry)[strlen(VARIABLE)]) {
            make_absolute(setting, sizeof setting, VARIABLE, *entry + strlen(VARIABLE));
            if (*setting)
                *entry = setting; /* children inherit the absolute path, wherever they start */
        }
    if (*setting)
        watch_signals(dump_once);
}
#endif
