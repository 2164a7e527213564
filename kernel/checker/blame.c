/* Keeps a description of the back end's latest call, and starts each failure message with it. A
 * timer that ticks once a second notices a call that does not return. */
#include "blame.h"

#include "arch.h"
#include "checker.h"
#include "console.h"

#define SECONDS_TO_HANG 5
#define SECONDS_TO_HEARTBEAT 10

/* `latest` describes the latest call of the back end, and the workload's step in which it was
 * made. */
static struct {
    const char *step_name, *format;
    size_t step, arguments[2];
    enum stage stage;
} latest;

/* The timer's handler shares these variables. `running` names the back end's function that is
 * running now, or is NULL. */
static const char *volatile running;
static volatile size_t seconds_running, seconds_since_heartbeat;

void checker_step(const char *name, size_t number)
{
    latest.step_name = name;
    latest.step = number;
}

void blame_call(const char *format, size_t first, size_t second)
{
    latest.format = format;
    latest.arguments[0] = first;
    latest.arguments[1] = second;
    latest.stage = IN_CALL;
    if (seconds_since_heartbeat >= SECONDS_TO_HEARTBEAT) {
        seconds_since_heartbeat = 0;
        print("Checking %s %zu\n", latest.step_name, latest.step);
    }
    blame_running("the call");
}

void blame_stage(enum stage stage)
{
    latest.stage = stage;
    blame_running(NULL);
}

void blame_running(const char *function)
{
    seconds_running = 0;
    running = function;
}

void blame_print_list(const char *format, va_list arguments)
{
    static const char *const since[] = {
        [IN_CALL] = "",
        [AFTER_CALL] = "",
        [AFTER_QUESTIONS] =
            " the heap was sound, but after backend_is_live, backend_size and backend_largest",
        [AFTER_WORKLOAD] =
            " the heap was sound, but once the workload had written to its own blocks",
    };
    running = NULL;
    print("Check failed in %s %zu: %s ", latest.step_name, latest.step,
          latest.stage == IN_CALL ? "in" : "after");
    print(latest.format, latest.arguments[0], latest.arguments[1]);
    print("%s, ", since[latest.stage]);
    print_list(format, arguments);
    print("\n");
}

static __attribute__((format(printf, 1, 2))) void blame_print(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    blame_print_list(format, arguments);
    va_end(arguments);
}

void checker_explain_violation(void)
{
    print(
        "CHECK=1 saw no call do harm, but it watches only the first and last bytes of a block.\n");
}

void checker_explain_trap(void)
{
    if (running)
        blame_print("%s traps", running);
}

static void count_second(void)
{
    if (running && ++seconds_running > SECONDS_TO_HANG) {
        blame_print("%s has not returned in %d seconds", running, SECONDS_TO_HANG);
        crash("the allocator hangs");
    }
    seconds_since_heartbeat++;
}

void blame_start(uint64_t ticks_a_second)
{
    timer_start(ticks_a_second, count_second);
}
