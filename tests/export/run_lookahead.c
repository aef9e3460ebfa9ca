/* Packed inputs on stdin. For each, the costs and control of two calls on stdout. The argument is
 * the rollouts' length. NAME and SIZE add the bundle's prefix. Link with --wrap for each allocator. */
#include <stdio.h>
#include <stdlib.h>

#include "controller.h"

static int allocations;
void *__real_malloc(size_t), *__real_calloc(size_t, size_t), *__real_aligned_alloc(size_t, size_t);
void *__wrap_malloc(size_t size) { return ++allocations, __real_malloc(size); }
void *__wrap_calloc(size_t count, size_t size) { return ++allocations, __real_calloc(count, size); }
void *__wrap_aligned_alloc(size_t to, size_t size) { return ++allocations, __real_aligned_alloc(to, size); }

int main(int count, char **words)
{
    NAME(controller) *controller = NAME(create)(0, 1);
    NAME(plan) plan = NAME(default_plan)();
    plan.steps = 0;
    if (count != 2 || NAME(lookahead_create)(controller, &plan)) return 1;
    plan.steps = atoi(words[1]);
    NAME(lookahead) *lookahead = NAME(lookahead_create)(controller, &plan);
    if (allocations < 2) return 2; /* they are not being counted */
    float *inputs = NAME(inputs)(controller), control[SIZE(CONTROLS)];
    while (fread(inputs, sizeof(float), SIZE(INPUTS), stdin)) {
        NAME(lookahead_reset)(lookahead);
        for (int call = 0; call < 2; ++call) {
            const int before = allocations;
            if (NAME(lookahead_step)(lookahead, inputs, inputs + SIZE(STATES), 1, control)) return 3;
            if (allocations != before) return 4;
            fwrite(NAME(lookahead_rollout)(lookahead)->costs, sizeof(float), plan.samples, stdout);
            fwrite(control, sizeof(float), SIZE(CONTROLS), stdout);
        }
    }
    NAME(lookahead_destroy)(lookahead);
    NAME(destroy)(controller);
    return 0;
}
