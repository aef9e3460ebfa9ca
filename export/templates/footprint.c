/* Not part of a bundle. export/footprint.py links this with controller.c, so that the size of the
 * program includes the memory that a caller must give. BYTES is one of controller.h's sizes. */
#include <controller.h> /* the bundle's. Quotes would find the template beside this file */

char memory[BYTES];
