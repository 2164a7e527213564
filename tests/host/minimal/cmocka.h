/* The few names of cmocka that the suite uses, for the 32-bit build: Debian has the real library
 * for it only with a second architecture enabled. A failed assertion ends the program. */
#ifndef MINIMAL_CMOCKA_H
#define MINIMAL_CMOCKA_H

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct CMUnitTest {
    void (*test)(void **state);
    int (*teardown)(void **state);
};

#define fail_msg(...) (fprintf(stderr, __VA_ARGS__), abort())
#define assert_true(condition)                                                                     \
    ((condition) ? (void)0                                                                         \
                 : (fprintf(stderr, "%s:%d: %s\n", __FILE__, __LINE__, #condition), abort()))
#define assert_false(condition) assert_true(!(condition))
#define assert_null(pointer) assert_true((pointer) == NULL)
#define assert_non_null(pointer) assert_true((pointer) != NULL)
#define assert_int_equal(a, b) assert_true((unsigned long long)(a) == (unsigned long long)(b))
#define assert_ptr_equal(a, b) assert_true((const void *)(a) == (const void *)(b))
#define assert_string_equal(a, b) assert_true(strcmp(a, b) == 0)
#define assert_in_range(n, lowest, highest) assert_true((n) >= (lowest) && (n) <= (highest))

/* clang-format off */
#define cmocka_unit_test_teardown(test, teardown) {test, teardown}
/* clang-format on */
#define cmocka_run_group_tests(tests, setup, teardown) run_all(tests, sizeof tests / sizeof *tests)

static inline int run_all(const struct CMUnitTest *tests, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        tests[i].test(NULL);
        assert_int_equal(tests[i].teardown(NULL), 0);
    }
    return 0;
}

#endif
