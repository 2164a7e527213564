/* FreeRTOS on kheap: build this file and kheap.c in place of heap_4.c or heap_5.c. As there, only
 * tasks may allocate and free, so the library needs no feature and no port.
 *
 * The heap is ucHeap, as in heap_4, unless vPortDefineHeapRegions is called before the first
 * allocation, as in heap_5. In that case define KHEAP_FREERTOS_REGIONS as 1 in FreeRTOSConfig.h, or
 * leave configTOTAL_HEAP_SIZE out, so that there is no ucHeap to waste RAM.
 *
 * For configENABLE_HEAP_PROTECTOR, compile kheap.c with -DKHEAP_HARDEN=1, or the link fails. The
 * application's canary becomes the heap's secret.
 *
 * This file differs from heap_4.c and heap_5.c in these ways:
 *   - The heap's own state, 0.8 KiB on 32 bits, comes out of its memory. A bank of under 400 bytes
 *     may be left unused.
 *   - The heap is made at its first use, which must be by a task. So an interrupt handler may call
 *     xPortGetFreeHeapSize or xPortGetMinimumEverFreeHeapSize only after a task has allocated, or
 *     has called one of those two.
 *   - traceMALLOC and traceFREE get a block's usable size, without its header.
 *   - A foreign pointer fails configASSERT. So does a second free of a block, unless its memory
 *     has been handed out again. */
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

#if !defined(configTOTAL_HEAP_SIZE) || (defined(KHEAP_FREERTOS_REGIONS) && KHEAP_FREERTOS_REGIONS)
#define DEFAULT_MEMORY NULL, 0
#elif configAPPLICATION_ALLOCATED_HEAP == 1
extern uint8_t ucHeap[configTOTAL_HEAP_SIZE];
#define DEFAULT_MEMORY ucHeap, sizeof ucHeap
#else
PRIVILEGED_DATA static uint8_t ucHeap[configTOTAL_HEAP_SIZE];
#define DEFAULT_MEMORY ucHeap, sizeof ucHeap
#endif

void vApplicationMallocFailedHook(void);

/* Returns the heap, for use with the rest of kheap's calls, or NULL if it has too little memory.
 * Make those calls between vTaskSuspendAll and xTaskResumeAll. xPortGetFreeHeapSize reflects them
 * after the next pvPortMalloc or vPortFree. No header declares this function, so declare it where
 * you use it. */
kheap_t *kheap_freertos_heap(void);

/* These variables change only while the scheduler is suspended. */
PRIVILEGED_DATA static kheap_t *heap;
PRIVILEGED_DATA static size_t allocations, frees, faults;
PRIVILEGED_DATA static bool has_regions;

/* These figures are copied after each change, so that an interrupt handler need not look into the
 * heap. */
PRIVILEGED_DATA static volatile size_t free_bytes, least_free_bytes;

static void fail_assertion(void *context, const kheap_fault_t *fault)
{
    (void)context, (void)fault;
    faults++;
    configASSERT(fault == NULL);
}

#if configENABLE_HEAP_PROTECTOR == 1
void vApplicationGetRandomHeapCanary(portPOINTER_SIZE_TYPE *canary);
/* Only a hardened library defines this symbol, so reading it makes the link fail with any other. */
extern const volatile char kheap_built_with_KHEAP_HARDEN;

static uint64_t get_secret(void)
{
    portPOINTER_SIZE_TYPE canary = 0;
    (void)kheap_built_with_KHEAP_HARDEN;
    vApplicationGetRandomHeapCanary(&canary);
    return canary;
}
#else
#define get_secret() 0
#endif

static void note_free_bytes(void)
{
    kheap_usage_t usage;
    kheap_usage(heap, &usage);
    if (usage.free < least_free_bytes)
        least_free_bytes = usage.free;
    free_bytes = usage.free;
}

static void start_counting(void)
{
    note_free_bytes();
    least_free_bytes = free_bytes;
}

static kheap_t *create_heap(void *memory, size_t size, uint64_t secret)
{
    return kheap_create(memory, size,
                        &(kheap_config_t){.on_fault = fail_assertion, .secret = secret});
}

/* Each bank's last byte is left out. Then no two banks adjoin, and no block can lie across two. */
void vPortDefineHeapRegions(const HeapRegion_t *const banks)
{
    configASSERT(!has_regions && !allocations);
    if (has_regions || allocations)
        return;
    has_regions = true;
    uint64_t secret = get_secret();
    const HeapRegion_t *home = banks; /* the bank that holds the heap's own state */
    for (; home->xSizeInBytes; home++) {
        heap = create_heap(home->pucStartAddress, home->xSizeInBytes - 1, secret);
        if (heap)
            break;
    }
    configASSERT(home->xSizeInBytes != 0);
    if (!home->xSizeInBytes)
        return;
    for (const HeapRegion_t *bank = banks; bank->xSizeInBytes; bank++) {
        kheap_status_t status =
            bank == home ? KHEAP_OK
                         : kheap_add_region(heap, bank->pucStartAddress, bank->xSizeInBytes - 1);
        configASSERT(status == KHEAP_OK || status == KHEAP_TOO_SMALL);
        (void)status;
    }
    start_counting();
}

__attribute__((__noinline__)) static bool make_default_heap(void)
{
    if (has_regions)
        return heap;
    heap = create_heap(DEFAULT_MEMORY, get_secret());
    if (heap)
        start_counting();
    return heap;
}

/* Suspends the scheduler, and makes the heap if need be. Returns false if there is too little
 * memory for one. Either way the caller must resume the scheduler. */
static bool enter_heap(void)
{
    vTaskSuspendAll();
    return heap || make_default_heap();
}

kheap_t *kheap_freertos_heap(void)
{
    if (!heap) {
        enter_heap();
        (void)xTaskResumeAll();
    }
    return heap;
}

static void *allocate_for(size_t size, void *caller)
{
    size_t align = portBYTE_ALIGNMENT > KHEAP_ALIGNMENT ? portBYTE_ALIGNMENT : KHEAP_ALIGNMENT;
    void *block = enter_heap() && size ? kheap_alloc_for(heap, size, align, caller) : NULL;
    configASSERT(heap != NULL);
    if (block)
        allocations++;
    if (heap)
        note_free_bytes();
    traceMALLOC(block, block ? kheap_usable_size(heap, block) : 0);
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
        /* Measuring a bad block is a fault, after which the block is left alone. The block is
         * measured only if it has to be cleared or traced. */
        size_t earlier_faults = faults;
#if configHEAP_CLEAR_MEMORY_ON_FREE == 1
        memset(block, 0, kheap_usable_size(heap, block));
#endif
        traceFREE(block, faults == earlier_faults ? kheap_usable_size(heap, block) : 0);
        if (faults == earlier_faults)
            kheap_free(heap, block);
        if (faults == earlier_faults)
            frees++;
        note_free_bytes();
    }
    (void)xTaskResumeAll();
}

size_t xPortGetFreeHeapSize(void)
{
    kheap_freertos_heap();
    return free_bytes;
}

size_t xPortGetMinimumEverFreeHeapSize(void)
{
    kheap_freertos_heap();
    return least_free_bytes;
}

void xPortResetHeapMinimumEverFreeHeapSize(void)
{
    least_free_bytes = free_bytes;
}

void vPortGetHeapStats(HeapStats_t *out)
{
    kheap_stats_t stats = {0};
    if (enter_heap())
        kheap_stats_of_free(heap, &stats);
    out->xAvailableHeapSpaceInBytes = stats.free;
    out->xSizeOfLargestFreeBlockInBytes = stats.largest;
    out->xSizeOfSmallestFreeBlockInBytes = stats.free_blocks ? stats.smallest : SIZE_MAX;
    out->xNumberOfFreeBlocks = stats.free_blocks;
    out->xMinimumEverFreeBytesRemaining = least_free_bytes;
    out->xNumberOfSuccessfulAllocations = allocations;
    out->xNumberOfSuccessfulFrees = frees;
    (void)xTaskResumeAll();
}

/* vPortInitialiseBlocks has nothing to do, because the heap is made at its first use. */
void vPortInitialiseBlocks(void)
{
}

/* The application calls vPortHeapResetState before it starts the scheduler again. */
void vPortHeapResetState(void)
{
    heap = NULL;
    has_regions = false;
    allocations = frees = 0;
    free_bytes = least_free_bytes = 0;
}
