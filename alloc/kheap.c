/* The whole library as one translation unit: compile this file, and no other. KHEAP_BACKEND names
 * the back end's file, relative to core/ or by an absolute path. kheap.h lists the macros that turn
 * features on, and docs/architecture.md is the guide to the folders. */
#include "prelude.h"

/* The library touches memory that it has poisoned (see poison.h), so AddressSanitizer must skip its
 * functions. GCC has no pragma that exempts a file, and the back end may be anybody's, so every
 * static function gets the attribute. No such access is forced inline into a public function. */
#if KHEAP_POISON
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wattributes" /* on a variable the attribute means nothing */
#ifdef __clang__
#pragma clang diagnostic ignored "-Wkeyword-macro"
#endif
#define static static __attribute__((__no_sanitize__("address")))
#endif

#include "heap/heap.c"
#include "heap/inspect.c"

#if KHEAP_SCOPES
#include "observe/scopes.c"
#endif
#if KHEAP_SITES
#include "observe/sites.c"
#endif
#if KHEAP_EVENTS
#include "observe/events.c"
#endif
#if OBSERVED
#include "observe/totals.c"
#endif
#include "heap/observed.c"
#if KHEAP_SCOPES
#include "heap/scope_free.c"
#endif
#if KHEAP_SCAN
#include "heap/scan.c"
#endif

#if KHEAP_POISON
#undef static
#pragma GCC diagnostic pop
#endif

#if OBSERVED
#include "log/dump.c"
#endif
#if KHEAP_EVENTS
#include "log/stream.c"
#endif

#if KHEAP_GC
#include "gc/gc.c"
#endif
#if KHEAP_MALLOC
#include "malloc/malloc.c"
#endif
#if KHEAP_PAGES
#include "pages/pages.c"
#endif
