/* An older name, by which back ends outside this folder may still include it. */
#include "../store/tagged.h"
