/* The feedback loop on bare metal, on recorded rows of readings and references. For each step it
 * prints SysTick's count, the status and the controls' bits, and last the bytes of stack that were
 * used. */
#include <stdint.h>
#include <string.h>

#include "board.h"
#include "feedback.h"
#include "recorded.h"

#define SYSTICK ((volatile uint32_t *)0xe000e010)
#define PAINT 0xa5a5a5a5u
extern uint32_t bss_end[];

static char controller_memory[SIZE(BYTES)];
static char loop_memory[SIZE(FEEDBACK_BYTES)];

int main(void)
{
    volatile uint32_t *lowest = bss_end, *top;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (volatile uint32_t *word = lowest; word < top; ++word) *word = PAINT;
    SYSTICK[1] = 0xffffff;
    SYSTICK[0] = 5;

    NAME(controller) *controller = NAME(init)(controller_memory, sizeof controller_memory, 0, SIZE(SAMPLES));
    NAME(feedback) *loop =
        NAME(feedback_init)(loop_memory, sizeof loop_memory, controller, NAME(default_feedback)());
    if (!loop) return 1;
    for (unsigned row = 0; row < sizeof recorded / sizeof *recorded; ++row) {
        float control[SIZE(CONTROLS)];
        const uint32_t start = SYSTICK[2];
        const int status = NAME(feedback_step)(loop, controller, recorded[row], recorded[row] + SIZE(SENSORS), control);
        print_number((long)((start - SYSTICK[2]) & 0xffffff));
        print_number(status);
        for (int i = 0; i < SIZE(CONTROLS); ++i) {
            int32_t bits;
            memcpy(&bits, control + i, sizeof bits);
            print_number(bits);
        }
    }
    while (*lowest == PAINT) ++lowest;
    print_number((top - lowest) * 4);
    return 0;
}
