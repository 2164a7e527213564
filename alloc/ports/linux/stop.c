/* Stopping the other threads for a scan. A thread may block every signal, so they are stopped by
 * ptrace instead.
 *
 * No thread can trace its own process, so the work is done by a tracer: a second process that
 * shares this one's memory. The tracer also shares the thread-local variables of the thread that
 * started it, and so it takes no lock. The two keep in step by polling `stage`. */
#define _GNU_SOURCE
#include "stop.h"

#include <kheap.h>

size_t unstopped_threads;

#if KHEAP_SCAN
#include <dirent.h>
#include <elf.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/procfs.h>
#include <sys/ptrace.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "complain.h"
#include "port.h"

enum stage { STARTING, STOPPING, STOPPED, RESUMING };

struct thread {
    pid_t id;
    bool is_stopped;
    int signal; /* the signal that the thread was about to take, or 0 */
    elf_gregset_t registers;
    elf_fpregset_t vector_registers;
};

struct tracer {
    _Alignas(16) char stack[32 << 10];
    _Atomic enum stage stage;
    pid_t id, parent;
    int tasks; /* a descriptor of /proc/self/task */
    size_t capacity, count, stopped;
    struct thread thread[];
};

/* `tracer` points to a mapping from stop_threads until resume_threads, and is NULL otherwise. */
static THREAD_LOCAL struct tracer *tracer;

/* stopping_process is a lock that lets one thread at a time stop the others. It holds that thread's
 * process ID, or 0. A child of fork finds another process's ID there, and so treats the lock as
 * free. */
static _Atomic pid_t stopping_process;

/* Signals are blocked while the other threads are stopped, so that no handler runs then. This is
 * the mask to restore afterwards. */
static THREAD_LOCAL sigset_t usual_mask;

static size_t tracer_size(size_t capacity)
{
    return sizeof *tracer + capacity * sizeof *tracer->thread;
}

static void nap(void)
{
    syscall(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, &(struct timespec){.tv_nsec = 100000}, NULL);
}

static void read_registers(pid_t id, uintptr_t set, void *to, size_t size)
{
    ptrace(PTRACE_GETREGSET, id, set, &(struct iovec){to, size});
}

/* In a thread's stat file, its state is the letter after its name, which is in parentheses. */
static bool is_zombie(pid_t id)
{
    char text[128] = {0};
    snprintf(text, sizeof text, "%d/stat", (int)id);
    long file = syscall(SYS_openat, tracer->tasks, text, O_RDONLY);
    bool is_read = syscall(SYS_read, file, text, sizeof text - 1) > 0;
    syscall(SYS_close, file);
    const char *name_end = strrchr(text, ')');
    return !is_read || (name_end && (name_end[2] == 'Z' || name_end[2] == 'X'));
}

/* Stops a thread and copies its registers. A thread that has ended meanwhile counts as stopped. */
static void stop(struct thread *thread)
{
    int status = 0;
    bool is_seized = !ptrace(PTRACE_SEIZE, thread->id, 0, 0);
    if (!is_seized && !is_zombie(thread->id))
        return;
    tracer->stopped++;
    if (!is_seized || ptrace(PTRACE_INTERRUPT, thread->id, 0, 0) ||
        syscall(SYS_wait4, thread->id, &status, __WALL, NULL) < 0 || !WIFSTOPPED(status))
        return;
    thread->is_stopped = true;
    thread->signal = status >> 16 ? 0 : WSTOPSIG(status);
    read_registers(thread->id, NT_PRSTATUS, &thread->registers, sizeof thread->registers);
    read_registers(thread->id, NT_PRFPREG, &thread->vector_registers,
                   sizeof thread->vector_registers);
}

static bool is_new(pid_t id)
{
    for (size_t nth = 0; nth < tracer->count; nth++)
        if (tracer->thread[nth].id == id)
            return false;
    return id && id != tracer->parent && tracer->count < tracer->capacity;
}

/* Stops the threads that have not been seen before. Returns true if there were some and none has
 * refused. The caller must then look again, because they may have started others. */
static bool stop_new_threads(void)
{
    _Alignas(struct dirent64) char entries[4096];
    size_t before = tracer->count;
    lseek(tracer->tasks, 0, SEEK_SET);
    for (long size; (size = syscall(SYS_getdents64, tracer->tasks, entries, sizeof entries)) > 0;)
        for (long at = 0; at < size;) {
            const struct dirent64 *entry = (void *)(entries + at);
            pid_t id = (pid_t)strtol(entry->d_name, NULL, 10);
            at += entry->d_reclen;
            if (is_new(id)) {
                tracer->thread[tracer->count].id = id;
                stop(&tracer->thread[tracer->count++]);
            }
        }
    return tracer->count > before && tracer->stopped == tracer->count;
}

static int trace(void *unused)
{
    (void)unused;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    while (tracer->stage != STOPPING)
        nap();
    while (stop_new_threads())
        continue;
    tracer->stage = STOPPED;
    while (tracer->stage != RESUMING)
        nap();
    for (struct thread *thread = tracer->thread; thread < tracer->thread + tracer->count; thread++)
        if (thread->is_stopped)
            ptrace(PTRACE_DETACH, thread->id, 0, (uintptr_t)thread->signal);
    return 0;
}

/* Starts the tracer, and waits until it has stopped the threads. Returns false if it could not be
 * started, or has died, as it may under a seccomp filter. */
static bool run_tracer(void)
{
    tracer->parent = gettid();
    tracer->id = clone(trace, tracer->stack + sizeof tracer->stack,
                       CLONE_VM | CLONE_FILES | CLONE_UNTRACED, NULL);
    if (tracer->id < 0)
        return false;
    prctl(PR_SET_PTRACER, tracer->id); /* the Yama security module requires this */

    /* The locks are held meanwhile, so that no thread stops while it has a lock that the scan
     * needs. */
    uintptr_t state = kheap_port_irq_save();
    threads_lock_heap();
    tracer->stage = STOPPING;
    while (tracer->stage != STOPPED &&
           !syscall(SYS_wait4, tracer->id, NULL, __WALL | WNOHANG, NULL))
        nap();
    threads_unlock_heap();
    kheap_port_irq_restore(state);
    return tracer->stage == STOPPED;
}

/* Returns how many of the other threads could not be stopped. */
static size_t stop_among(int tasks, size_t others)
{
    size_t capacity = 2 * others + 256;
    void *memory = mmap(NULL, tracer_size(capacity), PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return others;
    tracer = memory;
    tracer->tasks = tasks;
    tracer->capacity = capacity;
    return run_tracer() ? tracer->count - tracer->stopped : others;
}

void stop_threads(void)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &usual_mask);
    while (atomic_exchange(&stopping_process, getpid()) == getpid())
        nap();

    struct stat folder; /* the folder has a link for each thread, and two more */
    int tasks = open("/proc/self/task", O_RDONLY | O_CLOEXEC);
    bool has_others = tasks >= 0 && !fstat(tasks, &folder) && folder.st_nlink > 3;
    unstopped_threads = has_others ? stop_among(tasks, folder.st_nlink - 3) : 0;
    if (tasks >= 0)
        close(tasks);
}

void resume_threads(void)
{
    if (tracer) {
        tracer->stage = RESUMING;
        if (tracer->id > 0)
            syscall(SYS_wait4, tracer->id, NULL, __WALL, NULL);
        munmap(tracer, tracer_size(tracer->capacity));
        tracer = NULL;
    }
    if (unstopped_threads)
        complain("ptrace could not stop the other threads, so the scan may accuse their blocks",
                 "");
    stopping_process = 0;
    pthread_sigmask(SIG_SETMASK, &usual_mask, NULL);
}
#endif
