/* The binary form of a trace, which the `replay` workload reads. kheap_tools.traces writes it,
 * after checking that the trace's operations (ops) make sense. It is made for one run and never
 * stored. */
#ifndef PACKED_TRACE_H
#define PACKED_TRACE_H

#include <stddef.h>
#include <stdint.h>

#define TRACE_MAGIC 0x315254504145484bu /* "KHEAPTR1", with the version last */

/* Each op is one word. Its slot says which of the trace's blocks it acts on, and slot 0 always
 * holds NULL.
 *
 *   63           26 25          2 1    0
 *   |     size     |    slot     | kind | */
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

/* Returns the alignment that Linux's kmalloc promises for a power of two: the size itself, up to a
 * page. Returns 0 for any other size, and for sizes up to 16, which need no extra alignment. */
static inline size_t natural_alignment(size_t size)
{
    if (size <= 16 || size & (size - 1))
        return 0;
    return size < 4096 ? size : 4096;
}

/* Returns the bytes to skip before the nth grant, one to three pages, so that no grants are
 * contiguous. */
static inline size_t gap_before_grant(size_t nth)
{
    return 4096 * (1 + nth % 3);
}

#endif
