/* An older name of store/store.h. compat/README.md says why it stays. */
#include "../../store/store.h"
