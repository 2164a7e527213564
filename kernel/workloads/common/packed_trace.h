/* A trace as kheap_tools.traces packs it, having checked that its ops make sense. It is made for
 * one run and never stored. */
#ifndef PACKED_TRACE_H
#define PACKED_TRACE_H

#include <stddef.h>
#include <stdint.h>

#define TRACE_MAGIC 0x315254504145484bu /* "KHEAPTR1", with the version last */

/* An op is its kind in 2 bits, then a slot in 24, then a size in 38. Slot 0 is always NULL. */
struct trace {
    uint64_t magic, slots, count;
    uint64_t op[];
};

enum op_kind { OP_ALLOC, OP_REALLOC, OP_FREE };

static inline enum op_kind op_kind(uint64_t op)
{
    return (enum op_kind)(op % 4);
}

static inline size_t op_slot(uint64_t op)
{
    return (op >> 2) % (1 << 24);
}

static inline size_t op_size(uint64_t op)
{
    return op >> 26;
}

/* As Linux's kmalloc: a power of two is aligned to itself, up to a page. 0 for any other size. */
static inline size_t natural_alignment(size_t size)
{
    if (size <= 16 || size & (size - 1))
        return 0;
    return size < 4096 ? size : 4096;
}

/* Where grants are to be scattered: the one to three pages that are skipped before the nth. */
static inline size_t gap_before_grant(size_t nth)
{
    return 4096 * (1 + nth % 3);
}

#endif
