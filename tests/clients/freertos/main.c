/* heap_kheap.c keeps heap_4.c's promises. */
#undef NDEBUG
#include <assert.h>

#include "FreeRTOS.h"

int failed_assertions, suspended, traced;
size_t traced_bytes;
static int failures;

void vApplicationMallocFailedHook(void);

void vApplicationMallocFailedHook(void)
{
    failures += !suspended;
}

int main(void)
{
    size_t at_first = xPortGetFreeHeapSize();
    char *first = pvPortMalloc(1000), *cleared = pvPortCalloc(50, 2);
    assert(at_first > 14000 && first && cleared && !cleared[99] && (uintptr_t)cleared % 32 == 0);
    assert(!pvPortMalloc(20000) && !pvPortMalloc(0) && !pvPortCalloc(SIZE_MAX, 2) && failures == 2);
    vPortFree(first);
    vPortFree(NULL);

    HeapStats_t stats;
    vPortGetHeapStats(&stats);
    assert(stats.xNumberOfSuccessfulAllocations == 2 && stats.xNumberOfSuccessfulFrees == 1);
    assert(stats.xNumberOfFreeBlocks == 2 && stats.xSizeOfSmallestFreeBlockInBytes >= 1000);
    assert(stats.xSizeOfLargestFreeBlockInBytes + stats.xSizeOfSmallestFreeBlockInBytes ==
           stats.xAvailableHeapSpaceInBytes);

    vPortFree(first);
    vPortFree(cleared);
    assert(failed_assertions == 1 && xPortGetFreeHeapSize() == at_first);
    assert(xPortGetMinimumEverFreeHeapSize() <= at_first - 1100 && !suspended && traced == 7);
    for (int pair = 0; pair < 1000; pair++)
        vPortFree(pvPortMalloc(100));
    assert(traced_bytes == 0);
    return 0;
}
