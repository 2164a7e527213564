/* The seam for observers of the heap's calls. There are none yet. */
#ifndef KHEAP_OBSERVE_H
#define KHEAP_OBSERVE_H
#define observe_init(heap, memory, size, taken) true
#define observe_site(heap, label) ((void)(heap))
#define observe_request(heap, label) true
#define observe_alloc(heap, block, label) ((void)0)
#define observe_failure(heap, label) ((void)0)
#define observe_free(heap, block, label) ((void)(heap), (void)(block))
#define observe_stray_free(heap, block) ((void)0)
#define observe_resize_request(heap, old, label) true
#define observe_resize(heap, from, old, to, label) ((void)0)
#define observe_resize_failure(heap, old, label) ((void)0)
#endif
