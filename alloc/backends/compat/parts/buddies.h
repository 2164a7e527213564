/* An older name of buddies.h. compat/README.md says why it stays. */
#include "../../buddies.h"
