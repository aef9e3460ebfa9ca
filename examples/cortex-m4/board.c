/* Start-up and a console, for which your firmware has its own. */
#include "board.h"

#include <stdint.h>
#include <string.h>

extern char data_source[], data_start[], data_end[], bss_start[], bss_end[], stack_top[];
int main(void);

enum { WRITE = 0x04, EXIT = 0x18, FINISHED = 0x20026, FAILED = 0x20023 }; /* ARM's semihosting */

static void host(int call, uintptr_t argument)
{
    register int r0 __asm__("r0") = call;
    register uintptr_t r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

void print(const char *text) { host(WRITE, (uintptr_t)text); }

void print_number(long number)
{
    char text[13] = {[11] = ' '}, *first = text + 11;
    unsigned long left = number < 0 ? 0ul - (unsigned long)number : (unsigned long)number;
    do *--first = (char)('0' + left % 10);
    while (left /= 10);
    if (number < 0) *--first = '-';
    print(first);
}

static void fault(void)
{
    for (;;) host(EXIT, FAILED);
}

void reset(void)
{
    *(volatile uint32_t *)0xe000ed88 |= 0xfu << 20; /* the FPU is off after a reset */
    __asm__ volatile("dsb\n isb" ::: "memory");
    memcpy(data_start, data_source, (size_t)(data_end - data_start));
    memset(bss_start, 0, (size_t)(bss_end - bss_start));
    host(EXIT, main() ? FAILED : FINISHED);
    fault();
}

__attribute__((section(".vectors"), used)) static const struct {
    char *stack;
    void (*handlers[3])(void); /* reset, NMI and hard fault */
} vectors = {stack_top, {reset, fault, fault}};
