/* FreeRTOS on kheap: build this file and kheap.c in place of heap_4.c. As there, tasks may call it
 * and interrupt handlers may not, so the library needs no feature and no port.
 *
 * The heap's own state, 0.8 KiB on 32 bits, comes out of configTOTAL_HEAP_SIZE. A double free or a
 * foreign pointer fails configASSERT. */
#include <string.h>

#define MPU_WRAPPERS_INCLUDED_FROM_API_FILE
#include "FreeRTOS.h"
#include "task.h"
#undef MPU_WRAPPERS_INCLUDED_FROM_API_FILE

#if __has_include("kheap.h")
#include "kheap.h"
#else
#include "../kheap.h" /* as `make dist` lays them out */
#endif

#if configSUPPORT_DYNAMIC_ALLOCATION == 0
#error "heap_kheap.c needs configSUPPORT_DYNAMIC_ALLOCATION"
#endif

#if configAPPLICATION_ALLOCATED_HEAP == 1
extern uint8_t ucHeap[configTOTAL_HEAP_SIZE];
#else
PRIVILEGED_DATA static uint8_t ucHeap[configTOTAL_HEAP_SIZE];
#endif

void vApplicationMallocFailedHook(void);

/* Used with the scheduler suspended. */
PRIVILEGED_DATA static kheap_t *heap;
PRIVILEGED_DATA static size_t allocations, frees, faults;

static void fail_assertion(void *context, const kheap_fault_t *fault)
{
    (void)context, (void)fault;
    faults++;
    configASSERT(fault == NULL);
}

__attribute__((__noinline__)) static bool make_heap(void)
{
    heap = kheap_create(ucHeap, sizeof ucHeap, &(kheap_config_t){.on_fault = fail_assertion});
    configASSERT(heap != NULL);
    return heap;
}

/* Suspends the scheduler. False if configTOTAL_HEAP_SIZE is too small for a heap. */
static bool enter_heap(void)
{
    vTaskSuspendAll();
    return heap || make_heap();
}

static void *allocate_for(size_t size, void *caller)
{
    size_t align = portBYTE_ALIGNMENT > KHEAP_ALIGNMENT ? portBYTE_ALIGNMENT : KHEAP_ALIGNMENT;
    void *block = enter_heap() && size ? kheap_alloc_for(heap, size, align, caller) : NULL;
    allocations += block != NULL;
    traceMALLOC(block, block ? kheap_usable_size(heap, block) : size); /* as traceFREE has it */
    (void)xTaskResumeAll();
#if configUSE_MALLOC_FAILED_HOOK == 1
    if (!block)
        vApplicationMallocFailedHook();
#endif
    return block;
}

void *pvPortMalloc(size_t size)
{
    return allocate_for(size, __builtin_return_address(0));
}

void *pvPortCalloc(size_t count, size_t size)
{
    if (size && count > SIZE_MAX / size)
        return NULL;
    void *block = allocate_for(count * size, __builtin_return_address(0));
    return block ? memset(block, 0, count * size) : NULL;
}

void vPortFree(void *block)
{
    if (!block)
        return;
    if (enter_heap()) {
        size_t earlier_faults = faults; /* the block is measured only if these two need that */
#if configHEAP_CLEAR_MEMORY_ON_FREE == 1
        memset(block, 0, kheap_usable_size(heap, block));
#endif
        traceFREE(block, faults == earlier_faults ? kheap_usable_size(heap, block) : 0);
        if (faults == earlier_faults)
            kheap_free(heap, block);
        frees += faults == earlier_faults;
    }
    (void)xTaskResumeAll();
}

static kheap_usage_t usage_now(void)
{
    kheap_usage_t usage = {0};
    if (enter_heap())
        kheap_usage(heap, &usage);
    (void)xTaskResumeAll();
    return usage;
}

size_t xPortGetFreeHeapSize(void)
{
    return usage_now().free;
}

size_t xPortGetMinimumEverFreeHeapSize(void)
{
    return usage_now().least_free;
}

void xPortResetHeapMinimumEverFreeHeapSize(void)
{
    if (enter_heap())
        kheap_usage_reset(heap);
    (void)xTaskResumeAll();
}

void vPortGetHeapStats(HeapStats_t *out)
{
    kheap_stats_t stats = {0};
    kheap_usage_t usage = {0};
    if (enter_heap()) {
        kheap_stats_of_free(heap, &stats);
        kheap_usage(heap, &usage);
    }
    out->xAvailableHeapSpaceInBytes = stats.free;
    out->xSizeOfLargestFreeBlockInBytes = stats.largest;
    out->xSizeOfSmallestFreeBlockInBytes = stats.smallest;
    out->xNumberOfFreeBlocks = stats.free_blocks;
    out->xMinimumEverFreeBytesRemaining = usage.least_free;
    out->xNumberOfSuccessfulAllocations = allocations;
    out->xNumberOfSuccessfulFrees = frees;
    (void)xTaskResumeAll();
}

/* The heap is made at its first use. */
void vPortInitialiseBlocks(void)
{
}

/* Before the scheduler is started again. */
void vPortHeapResetState(void)
{
    heap = NULL;
    allocations = frees = 0;
}
