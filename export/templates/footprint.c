/* Not part of a bundle. export/footprint.py links this with a bundle's C, so that the size of the
 * program includes the memory that a caller must give. HEADER is the bundle's own header, and BYTES
 * is a sum of its sizes. */
#include HEADER

char memory[BYTES];
