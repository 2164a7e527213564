/* The name by which a back end outside this folder includes the part. */
#include "store/tagged.h"
