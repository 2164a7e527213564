/* A breadth-first search over the states of `world`, a structure that the includer has defined
 * along with the functions declared here. A state is known by a hash of all its bytes, and kept as
 * the move that first led to it, so a failure comes with a shortest sequence of calls. */
#ifndef SEARCH_H
#define SEARCH_H

#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <unistd.h>

#include "require.h"

/* Makes the move and checks its outcome, or returns false if this state has no such move. */
static bool make_move(unsigned move, bool aloud);

/* What need be checked only once in each state. It leaves the world as it is. */
static void check_state(void);

#define STATES_MAX ((size_t)1 << 22)
#define DEPTH_MAX 100
#define PATIENCE 4 /* seconds, for 64 states */

static struct {
    struct {
        uint32_t parent;
        uint16_t move, depth;
    } state[STATES_MAX];
    uint64_t seen[2 * STATES_MAX];
    size_t count, at;
    int move; /* that is being tried in state `at`, or -1 */
    bool is_describing;
    struct world start, parent;
} search;

static uint64_t hash_world(void)
{
    uint64_t lanes[4] = {0}, words[4], hash = 0;
    for (size_t at = 0; at < sizeof world; at += sizeof words) {
        memcpy(words, (char *)&world + at, sizeof words);
        for (size_t lane = 0; lane < 4; lane++) {
            lanes[lane] = (lanes[lane] + words[lane]) * 0x9e3779b97f4a7c15u;
            lanes[lane] ^= lanes[lane] >> 29;
        }
    }
    for (size_t lane = 0; lane < 4; lane++)
        hash = (hash ^ hash >> 31 ^ lanes[lane]) * 0xbf58476d1ce4e5b9u;
    return hash ^ hash >> 32;
}

static bool is_new_state(void)
{
    uint64_t hash = hash_world();
    size_t place = (size_t)hash % (2 * STATES_MAX);
    while (search.seen[place] && search.seen[place] != hash)
        place = (place + 1) % (2 * STATES_MAX);
    bool is_new = !search.seen[place];
    search.seen[place] = hash;
    return is_new;
}

static void go_to_state(size_t state, bool aloud)
{
    uint16_t budget[DEPTH_MAX];
    size_t depth = search.state[state].depth;
    for (size_t step = depth; step--; state = search.state[state].parent)
        budget[step] = search.state[state].move;
    world = search.start;
    for (size_t step = 0; step < depth; step++)
        make_move(budget[step], aloud);
}

/* Repeats the calls aloud. The last one fails again, and that ends the program. */
static void describe_case(void)
{
    if (search.is_describing || !search.count)
        return;
    search.is_describing = true;
    printf("After these calls, with blocks named by their offsets:\n");
    go_to_state(search.at, true);
    if (search.move >= 0)
        make_move((unsigned)search.move, true);
}

/* The calls are repeated from within the handler, so it has to be able to run again. */
static void on_signal(int number)
{
    alarm(PATIENCE);
    violated(number == SIGALRM ? "no call hangs" : "no call crashes", __LINE__);
}

static void catch_hangs_and_crashes(void)
{
    const int numbers[] = {SIGALRM, SIGSEGV, SIGBUS, SIGILL, SIGTRAP, SIGFPE};
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_NODEFER};
    for (size_t nth = 0; nth < sizeof numbers / sizeof *numbers; nth++)
        sigaction(numbers[nth], &action, NULL);
}

/* From the world as it is now, until no move leads to a new state, or for `depth` moves. */
static void search_states(unsigned budget, size_t depth)
{
    search.start = world;
    is_new_state();
    catch_hangs_and_crashes();
    for (search.count = 1; search.at < search.count && search.state[search.at].depth < depth;
         search.at++) {
        if (search.at % 64 == 0)
            alarm(PATIENCE);
        search.move = -1;
        go_to_state(search.at, false);
        search.parent = world;
        for (search.move = 0; (unsigned)search.move < budget; search.move++) {
            if (!make_move((unsigned)search.move, false))
                continue;
            if (is_new_state()) {
                check_state();
                require(search.count < STATES_MAX);
                search.state[search.count].parent = (uint32_t)search.at;
                search.state[search.count].move = (uint16_t)search.move;
                search.state[search.count++].depth = search.state[search.at].depth + 1;
            }
            world = search.parent;
        }
    }
    printf("%zu states, %s %u calls\n", search.count,
           search.at == search.count ? "all that there are, none further than" : "all within",
           search.state[search.count - 1].depth);
    search.count = 0;
}

#endif
