#ifndef KHEAP_OBSERVERS_H
#define KHEAP_OBSERVERS_H
#include "../base.h"
#define OBSERVED 0
struct record { uint64_t x; };
#endif
