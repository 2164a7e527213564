/* Catching SIGINT, SIGTERM and SIGHUP without the program noticing.
 *
 * This file replaces sigaction and signal. Unless the program ignores one of the three signals, the
 * handler that is really installed is `relay`. It waits until its thread has left the heap's locks,
 * and then does what the program asked for. When the program reads an action back, it sees only its
 * own. */
#define _GNU_SOURCE
#include <kheap.h>

#if KHEAP_SCOPES || KHEAP_SITES || KHEAP_EVENTS
#include <pthread.h>
#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "port.h"
#include "signals.h"

/* NOLINTNEXTLINE(bugprone-reserved-identifier): glibc's own sigaction, by its other name */
int __sigaction(int number, const struct sigaction *action, struct sigaction *before);

/* `wanted` has the action that the program has asked for, for each signal that is relayed. */
static struct sigaction wanted[SIGTERM + 1];
static THREAD_LOCAL bool is_in_handler;

/* `owner` is the process that these variables belong to, or 0 if no signals are watched. A child of
 * vfork shares the variables, but is not their owner. */
static pid_t owner;

/* watch_signals sets this callback before it sets `owner`. */
static void (*before_end)(void);

static bool is_watched(int number)
{
    return (number == SIGINT || number == SIGTERM || number == SIGHUP) && owner == getpid();
}

static void relay(int number, siginfo_t *info, void *context)
{
    /* A program may have learnt this handler's address through a call that is not replaced here,
     * and be chaining to it from its own handler. In that case `relay` is not installed, and does
     * nothing. */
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

/* _exit runs no destructor, so when a relayed handler calls it, the callback has to run here. */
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
