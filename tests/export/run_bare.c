/* The recorded inputs on bare metal. For each step it prints SysTick's count and the controls' bits,
 * and last the count for 2,000 instructions and the bytes of stack that were used. */
#include <stdint.h>
#include <string.h>

#include "board.h"
#include "controller.h"
#include "recorded.h"

#define SYSTICK ((volatile uint32_t *)0xe000e010)
#define PAINT 0xa5a5a5a5u
extern uint32_t bss_end[];

static char memory[SIZE(BYTES) + 1];
#if AHEAD
static char more[SIZE(LOOKAHEAD_BYTES)];
#endif

static long since(uint32_t start) { return (long)((start - SYSTICK[2]) & 0xffffff); }

int main(void)
{
    volatile uint32_t *lowest = bss_end, *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (volatile uint32_t *word = lowest; word < top; ++word) *word = PAINT;
    SYSTICK[1] = 0xffffff;
    SYSTICK[0] = 5;

    if (NAME(init)(memory, SIZE(BYTES) / 2, 0, SIZE(SAMPLES))) return 1;
    NAME(controller) *controller = NAME(init)(memory + 1, SIZE(BYTES), 0, SIZE(SAMPLES));
    if (!controller) return 1;
#if AHEAD
    NAME(plan) plan = NAME(default_plan)();
    plan.steps = AHEAD;
#endif
    for (unsigned row = 0; row < sizeof recorded / sizeof *recorded; ++row) {
        memcpy(NAME(inputs)(controller), recorded[row], sizeof *recorded);
#if AHEAD
        NAME(lookahead) *ahead = NAME(lookahead_init)(more, sizeof more, controller, &plan);
        const uint32_t start = SYSTICK[2];
        if (!ahead || NAME(lookahead_run)(ahead) != SIZE(OK)) return 1;
#else
        const uint32_t start = SYSTICK[2];
        if (NAME(run)(controller) != SIZE(OK)) return 1;
#endif
        print_number(since(start));
        for (int i = 0; i < SIZE(CONTROLS); ++i) {
            int32_t bits;
            memcpy(&bits, NAME(control)(controller) + i, sizeof bits);
            print_number(bits);
        }
    }
    const uint32_t start = SYSTICK[2];
    __asm__ volatile("mov r0, #1000\n 1: subs r0, #1\n bne 1b" ::: "r0", "cc");
    print_number(since(start));
    while (*lowest == PAINT) ++lowest;
    print_number((top - lowest) * 4);
    return 0;
}
