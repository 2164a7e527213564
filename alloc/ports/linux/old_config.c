/* kheap_create for programs that were linked to the shared libraries of version 0.1.0. Their config
 * ends with `trim_from_top`. The bytes after it are padding or belong to something else, so they
 * must not be read. */
#include <kheap.h>
#include <string.h>

kheap_t *kheap_create_0_1_0(void *memory, size_t size, const void *short_config);
__asm__(".symver kheap_create_0_1_0, kheap_create@KHEAP_0.1.0");

kheap_t *kheap_create_0_1_0(void *memory, size_t size, const void *short_config)
{
    kheap_config_t config = {0};
    if (short_config)
        memcpy(&config, short_config, offsetof(kheap_config_t, release_pages));
    return kheap_create(memory, size, &config);
}
