/* How a checker fails: it says what did not hold, and for which input. */
#ifndef REQUIRE_H
#define REQUIRE_H

#include <stdio.h>
#include <stdlib.h>

/* Each checker has one. It prints the input, or the calls, that it has come to. */
static void describe_case(void);

#define require(condition)                                                                         \
    (__builtin_expect(!(condition), 0) ? violated(#condition, __LINE__) : (void)0)

static _Noreturn void violated(const char *condition, int line)
{
    printf("Violated, at line %d: %s\n", line, condition);
    describe_case();
    exit(1);
}

#endif
