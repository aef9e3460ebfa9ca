/* controller.h under a name of its own, for a program with several bundles. */
#include "controller.h"
