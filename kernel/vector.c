/* A vector's buffer is allocated on first use, and grows by realloc. */
#include "vector.h"

size_t vector_capacity_for(size_t capacity, size_t needed, struct element_type type)
{
    if (needed <= capacity)
        return capacity;
    size_t least = type.size == 1 ? 8 : type.size <= 1024 ? 4 : 1;
    if (least < 2 * capacity)
        least = 2 * capacity;
    return needed > least ? needed : least;
}

bool vector_reserve_exact(kheap_t *heap, struct vector *vector, struct element_type type,
                          size_t capacity)
{
    size_t bytes;
    if (capacity <= vector->capacity)
        return true;
    if (__builtin_mul_overflow(capacity, type.size, &bytes))
        return false;
    void *data = vector->data ? kheap_realloc_aligned(heap, vector->data, bytes, type.align)
                              : kheap_alloc_aligned(heap, bytes, type.align);
    if (data)
        *vector = (struct vector){data, capacity, vector->length};
    return data;
}

bool vector_reserve(kheap_t *heap, struct vector *vector, struct element_type type, size_t more)
{
    size_t capacity = vector_capacity_for(vector->capacity, vector->length + more, type);
    return vector_reserve_exact(heap, vector, type, capacity);
}

void vector_drop(kheap_t *heap, struct vector *vector)
{
    kheap_free(heap, vector->data);
    *vector = (struct vector){0};
}
