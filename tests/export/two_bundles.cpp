// Prints a third step's control: from the heap, in the caller's memory, and of another bundle.
#include <cstdio>

#include "smp_one.h"
#include "smp_two.h"

int main()
{
    static char memory[SMP_ONE_BYTES_FOR(33)];
    smp_one_controller *created = smp_one_create(5, 33), *given = smp_one_init(memory, sizeof memory, 5, 33);
    smp_two_controller *other = smp_two_create(5, 33);
    const float state[2] = {1.0f, 0.5f};
    float controls[3];
    for (int step = 0; step < 3; ++step)
        if (smp_one_step(created, state, nullptr, controls) || smp_one_step(given, state, nullptr, controls + 1) ||
            smp_two_step(other, state, nullptr, controls + 2))
            return 1;
    // Both have a feedback loop's symbols too, though neither problem declares a design.
    if (smp_one_default_feedback() || smp_two_default_feedback()) return 1;
    std::printf("%.9g %.9g %.9g\n", controls[0], controls[1], controls[2]);
    smp_one_destroy(created);
    smp_two_destroy(other);
}
