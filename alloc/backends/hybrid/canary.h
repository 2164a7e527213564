/* The canary that guards a span's header in a hardened build.
 *
 * The header holds pointers that the heap follows, and lies just above somebody's block. So it
 * starts with a copy of the heap's secret key, which an overflow from below has to overwrite before
 * it reaches anything else. In other builds there is no canary, and every span is intact. */
#ifndef KHEAP_HYBRID_CANARY_H
#define KHEAP_HYBRID_CANARY_H

#include "../backend.h"

struct span;

#if KHEAP_HARDEN

struct span_canary {
    uint64_t key;
};

/* This must be the first member of struct span, where the functions below look for it. */
#define SPAN_CANARY struct span_canary canary;

INLINE void span_set_canary(uint64_t key, struct span *span)
{
    ((struct span_canary *)span)->key = key;
}

INLINE bool span_is_intact(uint64_t key, const struct span *span)
{
    return likely(((const struct span_canary *)span)->key == key);
}

#else

#define SPAN_CANARY

INLINE void span_set_canary(uint64_t key, struct span *span)
{
    (void)key, (void)span;
}

INLINE bool span_is_intact(uint64_t key, const struct span *span)
{
    return (void)key, (void)span, true;
}

#endif

/* Returns whether a span is intact, and notes the damage if it is not. No slot is ever again taken
 * from a damaged span, or given to it. */
INLINE bool span_is_trusted(struct backend *hybrid, const struct span *span)
{
    if (span_is_intact(defence_key(defence_of(hybrid)), span))
        return true;
    defence_note(defence_of(hybrid), span);
    return false;
}

#endif
