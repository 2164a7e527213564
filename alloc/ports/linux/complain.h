/* complain writes a line to standard error. It avoids stdio, which would allocate, so it is safe to
 * call from anywhere. */
#ifndef PRELOAD_COMPLAIN_H
#define PRELOAD_COMPLAIN_H

#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

static inline void complain(const char *what, const char *more)
{
    const char *texts[] = {"kheap: ", what, more, "\n"};
    struct iovec parts[4];
    for (size_t nth = 0; nth < 4; nth++)
        parts[nth] = (struct iovec){(void *)texts[nth], strlen(texts[nth])};
    (void)!writev(STDERR_FILENO, parts, 4);
}

#endif
