#define vTaskSuspendAll() (suspended++)
#define xTaskResumeAll() (suspended--)
