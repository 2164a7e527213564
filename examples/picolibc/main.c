/* A bare-metal program on picolibc, with kheap as its malloc. There is nothing to set up: the heap
 * takes the memory that picolibc's linker script leaves between the data and the stack. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <kheap_malloc.h>

static int by_name(const void *a, const void *b)
{
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static size_t live_blocks(void)
{
    kheap_stats_t stats;
    kheap_stats(kheap_malloc_heap(), &stats);
    return stats.blocks;
}

int main(void)
{
    char *words[] = {strdup("slab"), strdup("chaos"), strdup("hybrid")}, *line;
    qsort(words, 3, sizeof *words, by_name);
    if (asprintf(&line, "%s %s %s", words[0], words[1], words[2]) < 0)
        return 1;
    printf("%s: %zu blocks on kheap\n", line, live_blocks());

    free(line);
    for (int i = 0; i < 3; i++)
        free(words[i]);
    line = malloc(1 << 30);
    printf("%zu blocks left; a gigabyte: %s\n", live_blocks(), line ? "granted" : strerror(errno));
    free(line);
    return !kheap_check(kheap_malloc_heap());
}
