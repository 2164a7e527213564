/* An older name of store/tagged.h. compat/README.md says why it stays. */
#include "../../store/tagged.h"
