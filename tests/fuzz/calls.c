/* libFuzzer target: call sequences against the model. Run with CMOCKA_TEST_ABORT=1. */
#include "../host/model.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    model_run(data, size);
    return 0;
}
