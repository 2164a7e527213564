/* KHEAP_SCOPES: whose memory is it?
 *
 * A scope is an account for the memory of a task or a subsystem, and may lie inside a parent scope.
 * Each CPU has a current scope. Its allocations are charged to that scope and to all the scopes
 * around it. A block stays with its scope, whoever reallocates or frees it. All sizes here are the
 * bytes that were asked for.
 *
 * A scope that you close lives on until it has no block, has no open scope inside it, and is
 * current on no CPU. Then it ends: its entry in the table (see `scope_capacity` in kheap.h) is free
 * again, and its handle is stale for good. A stale handle is never taken for another scope. */
#ifndef KHEAP_SCOPES_H
#define KHEAP_SCOPES_H

#include "kheap.h"

#ifdef __cplusplus
extern "C" {
#endif

typedef uint64_t kheap_scope_t;

/* KHEAP_NO_SCOPE has the blocks that are in no scope. It is current at first, and is the parent to
 * give a scope at the top level. Its figures do not include those of other scopes. */
#define KHEAP_NO_SCOPE ((kheap_scope_t)0)

#define KHEAP_SCOPE_NAME_SIZE 24

typedef struct {
    kheap_scope_t scope, parent;
    char name[KHEAP_SCOPE_NAME_SIZE];
    bool closed;
    size_t bytes, blocks, peak; /* including those of the scopes inside this one */
    size_t limit, refusals;     /* `refusals` counts the allocations that failed on `limit` */
} kheap_scope_info_t;

/* Opens a scope inside `parent`, and stores its handle in *scope. `name` is copied, is cut to fit,
 * and may be NULL. Returns KHEAP_INVALID if `parent` is not open, or KHEAP_FULL if the table has no
 * free entry.
 *
 * An allocation fails if it would take the scope past `limit` bytes; 0 means no limit. Harts that
 * allocate at the same instant never pass the limit, but may be refused just short of it.
 *
 * A limit does not isolate a task, as it counts only the bytes that were asked for. A block of 1
 * byte takes up to 32 bytes of the heap, and more with the guard or the scan. An aligned block can
 * take twice its alignment. So blocks of 1 byte can fill 2 MiB under a limit of 64 KiB. If you
 * cannot trust a task, give it a heap of its own. */
kheap_status_t kheap_scope_open(kheap_t *heap, const char *name, kheap_scope_t parent, size_t limit,
                                kheap_scope_t *scope);

/* Closes a scope, or returns KHEAP_INVALID if it is not open. On a CPU where the scope is current,
 * it stays current until the next kheap_scope_enter. */
kheap_status_t kheap_scope_close(kheap_t *heap, kheap_scope_t scope);

/* Makes `scope` current on this CPU, and returns the scope that was current before. If `scope` is
 * not open, KHEAP_NO_SCOPE becomes current. The call takes no lock: make it at each task switch,
 * and around an interrupt handler. */
kheap_scope_t kheap_scope_enter(kheap_t *heap, kheap_scope_t scope);

/* Moves a block to another scope. Returns KHEAP_INVALID if the block is not live or the scope is
 * not open, and KHEAP_LIMIT if the move would pass a limit. */
kheap_status_t kheap_scope_adopt(kheap_t *heap, kheap_scope_t scope, void *block);

/* Frees every block of a scope and of the scopes inside it, as when a task has died, and returns
 * their bytes. Returns 0 for KHEAP_NO_SCOPE, and for a handle that is stale or was never given. The
 * call does not close the scope, but a closed scope ends once it is empty.
 *
 * The freed blocks include what other code allocated while the scope was current, such as a libc's
 * buffer for stdout, or a collector's objects. Use kheap_scope_adopt to move out what should
 * outlive the task.
 *
 * During the call, nobody may use, free or allocate blocks of those scopes; all other calls may go
 * on. The call walks the heap with it locked. If the walk meets damage it stops, and the later
 * blocks stay. With KHEAP_GUARD, blocks that have overflowed stay too, and one of them is reported
 * as a fault. */
size_t kheap_scope_free(kheap_t *heap, kheap_scope_t scope);

/* Reads a scope's figures, or returns false if the handle is stale. */
bool kheap_scope_read(kheap_t *heap, kheap_scope_t scope, kheap_scope_info_t *info);

/* Reads the next scope that has not ended, starting with KHEAP_NO_SCOPE. Set *cursor to 0 before
 * the first call. Returns false when there are no more. */
bool kheap_scope_next(kheap_t *heap, size_t *cursor, kheap_scope_info_t *info);

#ifdef __cplusplus
}
#endif
#endif
