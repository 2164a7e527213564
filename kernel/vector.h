/* A vector that makes the same heap calls as Rust's Vec, and like a Vec takes 24 bytes. */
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

/* Returns the capacity that a Rust Vec would have once it must hold `needed` elements. A Vec that
 * grows at least doubles, and holds at least 8 elements of one byte, or 4 of up to 1 KiB. */
size_t vector_capacity_for(size_t capacity, size_t needed, struct element_type type);

/* vector_reserve_exact grows the vector to exactly `capacity` elements, and vector_reserve makes
 * room for `more` by Rust's rule. If memory runs out, both return false and leave the vector
 * unchanged. */
bool vector_reserve_exact(kheap_t *heap, struct vector *vector, struct element_type type,
                          size_t capacity);
bool vector_reserve(kheap_t *heap, struct vector *vector, struct element_type type, size_t more);

void vector_drop(kheap_t *heap, struct vector *vector);

#endif
