/* With an observer on: the dump that KHEAP_DUMP asks for, at exit or when the process is told to
 * stop.
 *
 * A signal that would end it is caught for that. The program is not to notice, so our handler
 * stands in wherever it asks for the default, and is reported to it as the default. */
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
#include <sys/syscall.h>

#include "complain.h"
#include "port.h"
#include "stop.h"

#define VARIABLE "KHEAP_DUMP="

/* The variable as the process was started with it, but absolute; or empty. */
static char setting[PATH_MAX];
static char first_folder[PATH_MAX];

/* The process that this memory belongs to, which a child of vfork is not. */
static pid_t owner;
static atomic_bool has_begun, has_ended;
static THREAD_LOCAL bool is_dumping;

/* NOLINTNEXTLINE(bugprone-reserved-identifier): glibc's other name for it */
int __sigaction(int number, const struct sigaction *action, struct sigaction *before);

static void write_to_file(void *file, const char *text, size_t length)
{
    for (ssize_t written; length && (written = write(*(int *)file, text, length)) > 0;) {
        text += written;
        length -= (size_t)written;
    }
}

static void make_absolute(char *out, size_t size, const char *before, const char *name)
{
    const char *folder = *name == '/' ? "" : first_folder;
    if ((size_t)snprintf(out, size, "%s%s%s%s", before, folder, *folder ? "/" : "", name) >= size)
        *out = '\0';
}

/* Each process has a file of its own, as children inherit the variable. */
static void write_dump(const char *name)
{
#if KHEAP_SCAN
    kheap_malloc_scan();
#endif
    static char text[PATH_MAX + 16]; /* on the stack, what it held before would be a root */
    make_absolute(text, PATH_MAX, "", name);
    sprintf(text + strlen(text), ".%d", (int)getpid());
    int file = open(text, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0666);
    if (file < 0) {
        complain("cannot write ", text);
        return;
    }
    if (unstopped_threads)
        write_to_file(
            &file, text,
            (size_t)sprintf(text, "@kheap-dump1 #0 threads unstopped=%zu;\n", unstopped_threads));
    kheap_dump(kheap_malloc_heap(), write_to_file, &file);
    close(file);
}

/* A thread that comes second waits, or it would end the process under the first. */
__attribute__((destructor)) static void dump_once(void)
{
    const char *name = secure_getenv("KHEAP_DUMP");
    name = name || !*setting ? name : setting + strlen(VARIABLE);
    if (!name || !*name || is_dumping || !kheap_malloc_heap())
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

static void dump_and_die(int number)
{
    if (threads_put_off_signal(number))
        return;
    if (getpid() == owner)
        dump_once();
    __sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    raise(number);
}

static bool is_watched(int number)
{
    return *setting && (number == SIGINT || number == SIGTERM || number == SIGHUP);
}

/* A handler of the program's may end it so. Its signal is then blocked. */
void _exit(int status)
{
    sigset_t blocked;
    pthread_sigmask(SIG_BLOCK, NULL, &blocked);
    bool is_stopping = false;
    for (int number = 1; number <= SIGTERM; number++)
        is_stopping |= is_watched(number) && sigismember(&blocked, number) && getpid() == owner;
    if (is_stopping && threads_put_off_signal(0))
        complain("no dump: _exit was called by a handler that interrupted the heap", "");
    else if (is_stopping)
        dump_once();
    for (;;)
        syscall(SYS_exit_group, status);
}

int sigaction(int number, const struct sigaction *action, struct sigaction *before)
{
    const struct sigaction ours = {.sa_handler = dump_and_die, .sa_flags = SA_RESTART};
    bool stands_in = is_watched(number) && action && action->sa_handler == SIG_DFL;
    int status = __sigaction(number, stands_in ? &ours : action, before);
    if (!status && before && before->sa_handler == dump_and_die)
        *before = (struct sigaction){.sa_handler = SIG_DFL};
    return status;
}

sighandler_t signal(int number, sighandler_t handler)
{
    sighandler_t before =
        ssignal(number, is_watched(number) && handler == SIG_DFL ? dump_and_die : handler);
    return before == dump_and_die ? SIG_DFL : before;
}

static void start_afresh(void)
{
    owner = getpid();
    has_begun = has_ended = is_dumping = false;
}

/* This runs before the libc is initialised, so getenv does not work yet. */
__attribute__((constructor)) static void prepare_dump(int count, char **arguments,
                                                      char **environment)
{
    (void)count, (void)arguments;
    start_afresh();
    pthread_atfork(NULL, NULL, start_afresh);
    if (!getcwd(first_folder, sizeof first_folder))
        *first_folder = '\0';
    for (char **entry = environment; entry && *entry && !*setting && !getauxval(AT_SECURE); entry++)
        if (!strncmp(*entry, VARIABLE, strlen(VARIABLE)) && (*entry)[strlen(VARIABLE)]) {
            make_absolute(setting, sizeof setting, VARIABLE, *entry + strlen(VARIABLE));
            *entry = *setting ? setting : *entry; /* for children, wherever they start */
        }
    for (int number = 1; number <= SIGTERM; number++) {
        struct sigaction action;
        if (is_watched(number) && !sigaction(number, NULL, &action))
            sigaction(number, &action, NULL);
    }
}
#endif
