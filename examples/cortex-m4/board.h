/* To the debugger's or the emulator's console. */
void print(const char *text);
void print_number(long number);
