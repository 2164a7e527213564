/* Forks beside threads that allocate while they hold stdio's locks, and beside a library whose fork
 * handler takes a lock under which it allocates. With LIBRARY defined, this is that library. */
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

void *work_in_library(void *unused);

#ifdef LIBRARY
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

/* Too long for a thread's cache, so that each call takes the heap's lock. */
static void allocate(void)
{
    void *volatile block = malloc(50000);
    free(block);
}

static void lock(void)
{
    pthread_mutex_lock(&mutex);
    allocate();
}

static void unlock(void)
{
    allocate();
    pthread_mutex_unlock(&mutex);
}

__attribute__((constructor)) static void watch_forks(void)
{
    pthread_atfork(lock, unlock, unlock);
}

void *work_in_library(void *unused)
{
    for (;; usleep(10)) {
        lock();
        unlock();
    }
    return unused;
}
#else
static void *read_lines(void *file)
{
    for (;; usleep(10)) {
        char *line = NULL;
        if (!fseek(file, 0, SEEK_SET))
            (void)!getline(&line, &(size_t){0}, file);
        free(line);
    }
    return NULL;
}

static void *flush_all(void *unused)
{
    for (;; usleep(10))
        fflush(NULL);
    return unused;
}

static FILE *new_file(void)
{
    FILE *file = tmpfile();
    if (!file)
        abort();
    return file;
}

int main(void)
{
    alarm(100);
    FILE *file = new_file();
    fprintf(file, "%100000s\n", "");
    pthread_t thread;
    pthread_create(&thread, NULL, read_lines, file);
    pthread_create(&thread, NULL, flush_all, NULL);
    pthread_create(&thread, NULL, work_in_library, NULL);
    int status = 0;
    for (int i = 0; i < 200 && !status; i++) {
        if (!fork())
            _exit(fclose(new_file()));
        wait(&status);
    }
    _exit(status != 0);
}
#endif
