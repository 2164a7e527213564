/* The older names of functions that a back end may call. compat/README.md says why they stay. */
#ifndef KHEAP_COMPAT_NAMES_H
#define KHEAP_COMPAT_NAMES_H

#define sound_region_of checked_region_of
#define store_largest_if_sound store_largest_if_intact

#endif
