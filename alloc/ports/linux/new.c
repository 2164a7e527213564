/* With sites or the guard: C++'s operator new, defined in C by its mangled names. The C++ runtime's
 * version has no frame pointer, and would hide the code that called it. Operator delete is replaced
 * too, so that the two always match. */
#define _GNU_SOURCE
#include <kheap_malloc.h>

#if KHEAP_SITES || KHEAP_GUARD
#include <dlfcn.h>
#include <stdlib.h>

#include "../../base.h"
#include "complain.h"

/* These strings are the mangled forms of size_t, std::align_val_t and const std::nothrow_t &. */
#if SIZE_MAX > UINT32_MAX
#define SIZE "m"
#else
#define SIZE "j"
#endif
#define ALIGN "St11align_val_t"
#define NOTHROW "RKSt9nothrow_t"

/* One type serves for every form of each operator, because the forms differ only in how many of
 * these arguments they take. */
typedef void *new_fn(size_t size, size_t align_or_tag, const void *tag);
typedef void delete_fn(void *block, size_t second, size_t third);

static void *take(size_t size, size_t align, void *caller)
{
    keep_frame();
    kheap_t *heap = kheap_malloc_heap();
    return heap ? kheap_alloc_for(heap, size, max_size(align, GRAIN), caller) : NULL;
}

/* Returns the function that a call would have reached without this library. RTLD_NEXT does not find
 * a runtime that only a plug-in has loaded, so the usual runtimes are also tried by name. */
static void *next_named(const char *name)
{
    const char *runtimes[] = {"libstdc++.so.6", "libc++abi.so.1"};
    void *found = dlsym(RTLD_NEXT, name);
    for (size_t nth = 0; !found && nth < 2; nth++) {
        void *runtime = dlopen(runtimes[nth], RTLD_LAZY | RTLD_NOLOAD);
        found = runtime ? dlsym(runtime, name) : NULL;
    }
    if (!found) {
        complain("no C++ runtime has ", name);
        abort();
    }
    return found;
}

static void *next_once(void *_Atomic *known, const char *name)
{
    void *found = *known;
    if (!found)
        *known = found = next_named(name);
    return found;
}

static void *object_of(const void *symbol)
{
    Dl_info info;
    return symbol && dladdr(symbol, &info) ? info.dli_fbase : NULL;
}

/* Returns whether the program or one of its libraries defines its own operator new or delete. If
 * so, every call is passed on. */
static bool is_replaced(void)
{
    static _Atomic enum { UNKNOWN, NO, YES } answer;
    static const char *const names[] = {"_Znw" SIZE, "_Zna" SIZE, "_Znw" SIZE ALIGN, "_ZdlPv",
                                        "_ZdlPv" ALIGN};
    if (answer == UNKNOWN) {
        void *ours = object_of(names),
             *runtime = object_of(dlsym(RTLD_NEXT, "_ZSt15get_new_handlerv"));
        bool found = false;
        for (size_t nth = 0; nth < sizeof names / sizeof *names; nth++) {
            void *next = object_of(dlsym(RTLD_NEXT, names[nth]));
            if (object_of(dlsym(RTLD_DEFAULT, names[nth])) != ours || (next && next != runtime))
                found = true;
        }
        answer = found ? YES : NO;
    }
    return answer == YES;
}

/* A failed allocation is passed on to the runtime, which calls the new-handler and throws. */
#define DEFINE_NEW(function, name, is_aligned)                                                     \
    new_fn function __asm__(name);                                                                 \
    void *function(size_t size, size_t align, const void *tag)                                     \
    {                                                                                              \
        void *block =                                                                              \
            is_replaced() ? NULL : take(size, (is_aligned) ? align : GRAIN, wrappers_caller());    \
        if (block)                                                                                 \
            return block;                                                                          \
        static void *_Atomic known;                                                                \
        new_fn *next;                                                                              \
        *(void **)&next = next_once(&known, name);                                                 \
        return next(size, align, tag);                                                             \
    }

#define DEFINE_DELETE(function, name)                                                              \
    delete_fn function __asm__(name);                                                              \
    void function(void *block, size_t second, size_t third)                                        \
    {                                                                                              \
        if (!is_replaced()) {                                                                      \
            free(block);                                                                           \
            return;                                                                                \
        }                                                                                          \
        static void *_Atomic known;                                                                \
        delete_fn *next;                                                                           \
        *(void **)&next = next_once(&known, name);                                                 \
        next(block, second, third);                                                                \
    }

/* In a mangled name, `nw` and `dl` are new and delete for an object, and `na` and `da` for an
 * array. */
#define DEFINE_ALL(kind, new_letter, delete_letter, align, is_aligned)                             \
    DEFINE_NEW(new_##kind, "_Zn" new_letter SIZE align, is_aligned)                                \
    DEFINE_NEW(new_nothrow_##kind, "_Zn" new_letter SIZE align NOTHROW, is_aligned)                \
    DEFINE_DELETE(delete_##kind, "_Zd" delete_letter "Pv" align)                                   \
    DEFINE_DELETE(delete_sized_##kind, "_Zd" delete_letter "Pv" SIZE align)                        \
    DEFINE_DELETE(delete_nothrow_##kind, "_Zd" delete_letter "Pv" align NOTHROW)

DEFINE_ALL(object, "w", "l", "", false)
DEFINE_ALL(array, "a", "a", "", false)
DEFINE_ALL(aligned_object, "w", "l", ALIGN, true)
DEFINE_ALL(aligned_array, "a", "a", ALIGN, true)
#endif
