/* Forks while other threads are inside malloc. Each child must be able to use the heap. */
#define _DEFAULT_SOURCE
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define THREADS 10

static atomic_bool done;

static void use_the_heap(void)
{
    void *volatile blocks[64];
    for (size_t i = 0; i < 64; i++)
        blocks[i] = malloc(i * i + 1);
    for (size_t i = 0; i < 64; i++)
        free(blocks[i]);
}

static void *churn(void *unused)
{
    while (!done)
        use_the_heap();
    return unused;
}

int main(void)
{
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, churn, NULL);
    int status = 0;
    for (int i = 0; i < 50 && !status; i++) {
        if (!fork()) {
            alarm(20);
            use_the_heap();
            _exit(0);
        }
        wait(&status);
    }
    done = 1;
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    return status != 0;
}
