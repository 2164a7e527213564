/* SIGINT, SIGTERM and SIGHUP, while a dump is wanted. Unless ignored they come to `relay`, which
 * waits until their thread is out of the heap's locks, and then does what the program has asked
 * for. The program is told only of its own actions. */
#define _GNU_SOURCE
#include <kheap.h>

#if KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS
#include <pthread.h>
#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "port.h"
#include "signals.h"

/* NOLINTNEXTLINE(bugprone-reserved-identifier): glibc's other name for it */
int __sigaction(int number, const struct sigaction *action, struct sigaction *before);

static struct sigaction wanted[SIGTERM + 1];
static THREAD_LOCAL bool is_in_handler;

/* The process that this memory belongs to, which a child of vfork is not; 0 if none is watched. */
static pid_t owner;

/* watch_signals sets this callback before it sets `owner`. */
static void (*before_end)(void);

static bool is_watched(int number)
{
    return (number == SIGINT || number == SIGTERM || number == SIGHUP) && owner == getpid();
}

static void relay(int number, siginfo_t *info, void *context)
{
    /* A program may have got hold of this by a call that is not ours, and be passing the signal on.
     */
    struct sigaction action;
    if (__sigaction(number, NULL, &action) || action.sa_sigaction != relay ||
        threads_defer_signal(number))
        return;
    action = wanted[number];
    if ((unsigned)action.sa_flags & SA_RESETHAND && is_watched(number))
        wanted[number] = (struct sigaction){.sa_handler = SIG_DFL};
    if (action.sa_handler == SIG_DFL) {
        if (is_watched(number))
            before_end();
        __sigaction(number, &action, NULL);
        raise(number);
        return;
    }
    bool was_in_handler = is_in_handler;
    is_in_handler = true;
    if (action.sa_flags & SA_SIGINFO)
        action.sa_sigaction(number, info, context);
    else
        action.sa_handler(number);
    is_in_handler = was_in_handler;
}

int sigaction(int number, const struct sigaction *action, struct sigaction *before)
{
    struct sigaction old, relayed;
    if (__sigaction(number, NULL, &old))
        return -1;
    if (old.sa_sigaction == relay)
        old = wanted[number];
    if (action && is_watched(number) && action->sa_handler != SIG_IGN) {
        if (action->sa_sigaction != relay)
            wanted[number] = *action;
        relayed = *action;
        relayed.sa_sigaction = relay;
        relayed.sa_flags = (int)((unsigned)relayed.sa_flags & ~SA_RESETHAND) | SA_SIGINFO;
        action = &relayed;
    }
    if (action && __sigaction(number, action, NULL))
        return -1;
    if (before)
        *before = old;
    return 0;
}

static sighandler_t set_handler(int number, sighandler_t handler, unsigned flags)
{
    struct sigaction action = {.sa_handler = handler, .sa_flags = (int)flags};
    return sigaction(number, &action, &action) ? SIG_ERR : action.sa_handler;
}

sighandler_t signal(int number, sighandler_t handler)
{
    return is_watched(number) ? set_handler(number, handler, SA_RESTART) : ssignal(number, handler);
}

/* NOLINTNEXTLINE(bugprone-reserved-identifier): what `signal` is in strict C */
sighandler_t __sysv_signal(int number, sighandler_t handler)
{
    return set_handler(number, handler, SA_RESETHAND | SA_NODEFER);
}

/* No destructor runs then. */
void _exit(int status)
{
    if (is_in_handler && owner == getpid())
        before_end();
    for (;;)
        syscall(SYS_exit_group, status);
}

static void become_owner(void)
{
    owner = getpid();
    is_in_handler = false;
}

void watch_signals(void (*callback)(void))
{
    before_end = callback;
    become_owner();
    pthread_atfork(NULL, NULL, become_owner);
    for (int number = 1; number <= SIGTERM; number++) {
        struct sigaction action;
        if (is_watched(number) && !sigaction(number, NULL, &action))
            sigaction(number, &action, NULL);
    }
}
#endif
