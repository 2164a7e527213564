/* The cache layer, as the layers above include it. Start reading at state.h, which draws a cache.
 *
 *   cache.h      the fast path, without the heap's lock
 *   miss.h       what follows when the fast path has missed
 *   capacity.h   how many blocks each list may hold
 *   batches.h    refilling and spilling a list
 *   life.h       making and draining a cache
 *   check.h      finding a block in the caches, and checking their lists
 *   cpus/        all that differs between one CPU and many
 *   lists.h      finding the list for a size; pushing and popping
 *   reach.h      getting at another CPU's cache
 *   defence.h    what hardening adds */
#ifndef KHEAP_CACHES_H
#define KHEAP_CACHES_H

#include "modes.h"

#if CORE_IS_FAST
#include "cache.h"
#include "check.h"
#include "miss.h"
#else
#include "none.h"
#endif

#endif
