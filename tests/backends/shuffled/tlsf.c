/* tlsf, with a walk that keeps to no order, as backend.h allows. */
#define backend_walk ordered_walk
#include "../../../alloc/backends/tlsf.c"
#undef backend_walk

#define ROUNDS 4

struct round {
    struct walk walk, *outer;
    size_t number;
};

static void visit_in_round(struct walk *walk, char *start, size_t size, bool live)
{
    struct round *round = CONTAINER_OF(walk, struct round, walk);
    if ((scatter((uintptr_t)start) >> WORD_BITS / 2) % ROUNDS == round->number)
        round->outer->visit(round->outer, start, size, live);
}

static bool backend_walk(struct backend *backend, struct region *region, struct walk *walk)
{
    struct round round = {.outer = walk};
    for (; round.number < ROUNDS; round.number++) {
        round.walk = (struct walk){visit_in_round, walk->tally};
        if (!ordered_walk(backend, region, &round.walk))
            return false;
    }
    walk->tally = round.walk.tally;
    return true;
}
