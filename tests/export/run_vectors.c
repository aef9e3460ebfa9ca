/* Packed inputs on stdin, controls on stdout. NAME and SIZE add the bundle's prefix. */
#include <stdio.h>

#include "controller.h"

int main(void)
{
    NAME(controller) *controller = NAME(create)(0, SIZE(SAMPLES));
    while (fread(NAME(inputs)(controller), sizeof(float), SIZE(INPUTS), stdin)) {
        if (NAME(run)(controller) != SIZE(OK)) return 1;
        fwrite(NAME(control)(controller), sizeof(float), SIZE(CONTROLS), stdout);
    }
    return 0;
}
