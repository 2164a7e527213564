/* A lone thread forks in a signal handler, often in the middle of a call that holds the heap. */
#define _GNU_SOURCE
#include <signal.h>
#include <stdlib.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

static volatile sig_atomic_t forks;

static void fork_and_wait(int signal)
{
    (void)signal;
    int status = 1;
    if (!fork())
        _exit(0);
    wait(&status);
    if (status)
        _exit(1);
    forks++;
}

int main(void)
{
    alarm(100);
    sigaction(SIGPROF, &(struct sigaction){.sa_handler = fork_and_wait}, NULL);
    setitimer(ITIMER_PROF, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL);
    while (forks < 50) {
        void *volatile block = malloc(50000); /* too long for a thread's cache */
        free(block);
    }
    return 0;
}
