/* A user's mistakes, each made in the single step, lookahead and the feedback loop. It prints the
 * checks that fail. The bundle is that of `Ferry` in test_refusals.py. */
#include <math.h>
#include <stdio.h>

#include "feedback.h"

#define CHECK(condition) if (!(condition)) printf("line %d, way %d\n", __LINE__, way)

enum { SINGLE, AHEAD, LOOP };
enum { EFFORT = 5, LOW = 8, HIGH = 10, TEMPERATURE = 12 };
static const float safe = 0.5f, here[4] = {0.1f, 0.2f, 4.8f, 0.5f}, goal[2] = {1, 1};

static int way;
static smp_ferry_controller *controller;
static smp_ferry_lookahead *ahead;
static smp_ferry_feedback *loop;
static float control[2];

static int step(const float *state, const float *reference, float *out)
{
    control[0] = control[1] = NAN;
    if (way == SINGLE) return smp_ferry_step(controller, state, reference, out);
    if (way == AHEAD) return smp_ferry_lookahead_step(ahead, state, reference, 1, out);
    return smp_ferry_feedback_step(loop, controller, state, reference, out);
}

static int refused(int status) { return status == SMP_FERRY_BAD_INPUT && control[0] == safe && control[1] == 0; }

/* Whether a step is refused with this input, and the next one works without it. */
static int refuses_input(int index, float value)
{
    float *input = smp_ferry_inputs(controller) + index;
    const float before = *input;
    *input = value;
    const int was_refused = refused(step(here, goal, control));
    *input = before;
    if (loop) smp_ferry_feedback_reset(loop);
    return was_refused && step(here, goal, control) == SMP_FERRY_OK;
}

int main(void)
{
    static char memory[SMP_FERRY_FEEDBACK_BYTES];
    const smp_ferry_plan plan = smp_ferry_default_plan();
    for (way = SINGLE; way <= LOOP; ++way) {
        controller = NULL, ahead = NULL, loop = NULL;
        CHECK(refused(step(here, goal, control)));
        controller = smp_ferry_create(0, 16);
        CHECK(!smp_ferry_lookahead_create(controller, NULL));
        ahead = smp_ferry_lookahead_create(controller, &plan);
        loop = smp_ferry_feedback_init(memory, sizeof memory, controller, smp_ferry_default_feedback());

        CHECK(refused(step(here, NULL, control)));
        CHECK(step(here, goal, control) == SMP_FERRY_OK);
        CHECK(step(here, NULL, control) == SMP_FERRY_OK);
        CHECK(refused(step(NULL, goal, control)));
        CHECK(step(here, goal, NULL) == SMP_FERRY_BAD_INPUT);
        CHECK(refused(step(here, (const float[]){4.5e5f, 5.4e6f}, control)));
        CHECK(refuses_input(EFFORT, -0.1f) && refuses_input(EFFORT, 1.1f));
        CHECK(!refuses_input(EFFORT, 0) && !refuses_input(EFFORT, 1));
        CHECK(refuses_input(LOW, 3) && refuses_input(LOW, -2.1f) && refuses_input(LOW, NAN));
        CHECK(refuses_input(HIGH, -3) && refuses_input(HIGH, 2.1f) && refuses_input(HIGH, INFINITY));
        CHECK(refuses_input(TEMPERATURE, 0) && refuses_input(TEMPERATURE, -1) && refuses_input(TEMPERATURE, 1e13f));

        CHECK(refused(smp_ferry_lookahead_step(ahead, here, goal, 0, control)));
        CHECK(refused(smp_ferry_lookahead_step(ahead, here, goal, -1, control)));
        CHECK(smp_ferry_lookahead_step(ahead, here, NULL, 0, control) == SMP_FERRY_OK);

        const int shape = 1;
        const float cell = 0, spacing = 0.05f, near = 2e4f, utm = 4.5e5f;
        CHECK(smp_ferry_set_table(controller, 0, &cell, &shape, &near, &spacing) == SMP_FERRY_OK);
        CHECK(smp_ferry_set_table(controller, 0, &cell, &shape, &utm, &spacing) == SMP_FERRY_BAD_INPUT);
        CHECK(smp_ferry_set_table(controller, 0, &cell, NULL, &near, &spacing) == SMP_FERRY_BAD_INPUT);

        smp_ferry_inputs(controller)[LOW] = 1;
        smp_ferry_inputs(controller)[HIGH] = -1;
        CHECK(refused(step(here, goal, control)));
        smp_ferry_lookahead_destroy(ahead);
        smp_ferry_destroy(controller);
    }
    return 0;
}
