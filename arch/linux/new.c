/* With sites or the guard: C++'s operator new, by its mangled names. The runtime's own has no frame
 * pointer, and would hide its caller. Its operator delete calls free, and so serves as it is. */
#define _GNU_SOURCE
#include <kheap_malloc.h>

#if KHEAP_SITES || KHEAP_GUARD
#include <dlfcn.h>
#include <stdlib.h>

#include "../../alloc/base.h"
#include "complain.h"

/* How size_t is mangled. */
#if SIZE_MAX > UINT32_MAX
#define SIZE "m"
#else
#define SIZE "j"
#endif
#define ALIGN "St11align_val_t"
#define NOTHROW "RKSt9nothrow_t"

/* The forms differ only in how many of these they take. */
typedef void *new_fn(size_t size, size_t align_or_tag, const void *tag);

static void *take(size_t size, size_t align, void *caller)
{
    keep_frame();
    kheap_t *heap = kheap_malloc_heap();
    return heap ? kheap_alloc_for(heap, size, max_size(align, GRAIN), caller) : NULL;
}

/* That calls the new-handler, and throws. A plug-in's runtime is in no later object. */
static new_fn *runtimes_own(const char *name)
{
    const char *runtimes[] = {"libstdc++.so.6", "libc++abi.so.1"};
    new_fn *found;
    *(void **)&found = dlsym(RTLD_NEXT, name);
    for (size_t nth = 0; !found && nth < 2; nth++) {
        void *runtime = dlopen(runtimes[nth], RTLD_LAZY | RTLD_NOLOAD);
        *(void **)&found = runtime ? dlsym(runtime, name) : NULL;
    }
    if (!found) {
        complain("out of memory, and no C++ runtime has ", name);
        abort();
    }
    return found;
}

new_fn new_plain __asm__("_Znw" SIZE), new_aligned __asm__("_Znw" SIZE ALIGN);

/* If the program has its own plain form, the others have to go through that. */
static bool is_replaced(bool aligned)
{
    static new_fn *_Atomic in_force[2];
    if (!in_force[aligned]) {
        new_fn *first;
        *(void **)&first = dlsym(RTLD_DEFAULT, aligned ? "_Znw" SIZE ALIGN : "_Znw" SIZE);
        in_force[aligned] = first;
    }
    return in_force[aligned] != (aligned ? new_aligned : new_plain);
}

#define DEFINE_NEW(function, name, is_aligned, is_plain)                                           \
    new_fn function __asm__(name);                                                                 \
    void *function(size_t size, size_t align, const void *tag)                                     \
    {                                                                                              \
        bool serves = (is_plain) || !is_replaced(is_aligned);                                      \
        void *block = serves ? take(size, (is_aligned) ? align : GRAIN, wrappers_caller()) : NULL; \
        return block ? block : runtimes_own(name)(size, align, tag);                               \
    }

DEFINE_NEW(new_plain, "_Znw" SIZE, false, true)
DEFINE_NEW(new_array, "_Zna" SIZE, false, false)
DEFINE_NEW(new_nothrow, "_Znw" SIZE NOTHROW, false, false)
DEFINE_NEW(new_array_nothrow, "_Zna" SIZE NOTHROW, false, false)
DEFINE_NEW(new_aligned, "_Znw" SIZE ALIGN, true, true)
DEFINE_NEW(new_aligned_array, "_Zna" SIZE ALIGN, true, false)
DEFINE_NEW(new_aligned_nothrow, "_Znw" SIZE ALIGN NOTHROW, true, false)
DEFINE_NEW(new_aligned_array_nothrow, "_Zna" SIZE ALIGN NOTHROW, true, false)
#endif
