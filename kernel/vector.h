/* A vector that makes the same heap calls as Rust's Vec, and has the same 24 bytes. */
#ifndef VECTOR_H
#define VECTOR_H

#include <kheap.h>

struct vector {
    void *data;
    size_t capacity, length; /* in elements */
};

struct element_type {
    size_t size, align;
};

/* Rust's rule: at least double, and at least 8 bytes or 4 larger elements. */
size_t vector_capacity_for(size_t capacity, size_t needed, struct element_type type);

/* These two return false, with the vector unchanged, when memory runs out. */
bool vector_reserve_exact(kheap_t *heap, struct vector *vector, struct element_type type,
                          size_t capacity);
bool vector_reserve(kheap_t *heap, struct vector *vector, struct element_type type, size_t more);

void vector_drop(kheap_t *heap, struct vector *vector);

#endif
