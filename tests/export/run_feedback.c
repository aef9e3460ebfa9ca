/* A user's loop. Rows of readings and references on stdin, rows of status and control on stdout.
 * The memory is exactly FEEDBACK_BYTES at an odd address, so that a sanitizer sees any overrun. */
#include <stdio.h>
#include <stdlib.h>

#include "feedback.h"

int main(void)
{
    NAME(controller) *controller = NAME(create)(0, SIZE(SAMPLES));
    const NAME(feedback_design) *design = NAME(default_feedback)();
    char *memory = malloc(SIZE(FEEDBACK_BYTES) + 1);
    if (NAME(feedback_init)(memory, SIZE(FEEDBACK_BYTES) - 1, controller, design)) return 1;
    if (NAME(feedback_init)(memory, SIZE(FEEDBACK_BYTES), controller, NULL)) return 1;
    NAME(feedback) *loop = NAME(feedback_init)(memory + 1, SIZE(FEEDBACK_BYTES), controller, design);
    if (!loop) return 1;

    float given[SIZE(SENSORS) + SIZE(REFERENCES)];
    float result[1 + SIZE(CONTROLS)];
    while (fread(given, sizeof given, 1, stdin)) {
        result[0] = (float)NAME(feedback_step)(loop, controller, given, given + SIZE(SENSORS), result + 1);
        fwrite(result, sizeof result, 1, stdout);
    }
    free(memory);
    NAME(destroy)(controller);
    return 0;
}
