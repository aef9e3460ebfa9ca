/* The car's controller with no heap and no operating system. It steers back to a straight path, on
 * its own model, and prints the lateral error in mm. */
#include <string.h>

#include "board.h"
#include "smp_vehicle.h"

enum { LATERAL_ERROR = 1, SPEED = 3, FIRST_SPEED = 12, FIRST_BORDER = 16 }; /* see controller.h */

static char memory[SMP_VEHICLE_BYTES];

int main(void)
{
    smp_vehicle_controller *controller = smp_vehicle_init(memory, sizeof memory, 0, SMP_VEHICLE_SAMPLES);
    if (!controller) return 1;

    float state[SMP_VEHICLE_STATES + 1] = {[LATERAL_ERROR] = 0.3f, [SPEED] = 2.0f}; /* and the cost */
    float reference[SMP_VEHICLE_REFERENCES] = {0};
    for (int i = FIRST_SPEED; i < SMP_VEHICLE_REFERENCES; ++i)
        reference[i] = i < FIRST_BORDER ? 4.0f : 1.0f; /* m/s, then metres of room */

    /* The inputs, the control and the time step: what `predict` takes in place of a real car. */
    float row[SMP_VEHICLE_INPUTS + SMP_VEHICLE_CONTROLS + 1], *control = row + SMP_VEHICLE_INPUTS;
    control[SMP_VEHICLE_CONTROLS] = 0.05f;
    for (int step = 0; step < 20; ++step) {
        print_number((long)(1000.0f * state[LATERAL_ERROR]));
        if (smp_vehicle_step(controller, state, reference, control) != SMP_VEHICLE_OK)
            return 1; /* on a car: brake */
        memcpy(row, smp_vehicle_inputs(controller), SMP_VEHICLE_INPUTS * sizeof(float));
        smp_vehicle_predict(controller, 1, row, state);
    }
    print("\n");
    return 0;
}
