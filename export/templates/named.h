/* The headers under a name of their own, for a program with several bundles. */
#include "@HEADER@"
