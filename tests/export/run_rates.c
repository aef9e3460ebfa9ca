/* Prints the number of states, and then the force after each of some steps under a rate limit. */
#include <math.h>
#include <stdio.h>

#include "feedback.h"

static char memory[SMP_SLIDER_FEEDBACK_BYTES];

static void step(smp_slider_controller *controller, float position)
{
    const float state[SMP_SLIDER_STATES] = {position, 0.0f};
    float control[SMP_SLIDER_CONTROLS];
    smp_slider_step(controller, state, NULL, control);
    printf("%f\n", control[0]);
}

int main(void)
{
    smp_slider_controller *controller = smp_slider_create(0, SMP_SLIDER_SAMPLES);
    printf("%d\n", SMP_SLIDER_STATES);
    step(controller, 2.0f);
    step(controller, 2.0f);
    smp_slider_reset(controller);
    step(controller, 2.0f);

    const float applied[] = {1.0f, 0.0f};
    smp_slider_set_applied(controller, applied);
    step(controller, NAN);
    if (smp_slider_set_period(controller, 0.0f) != SMP_SLIDER_BAD_INPUT) return 1;
    smp_slider_set_period(controller, 0.025f);
    step(controller, NAN);

    smp_slider_feedback *loop = smp_slider_feedback_init(memory, sizeof memory, controller, smp_slider_default_feedback());
    const float readings[] = {-1.0f, -1.0f};
    float control[SMP_SLIDER_CONTROLS];
    smp_slider_feedback_signals_of(loop)->applied[0] = -1.5f;
    smp_slider_feedback_step(loop, controller, readings, NULL, control);
    printf("%f\n", control[0]);
    smp_slider_destroy(controller);
    return 0;
}
