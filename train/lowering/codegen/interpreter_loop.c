/* The body of a function that has too many groups of operations to give each a loop of its own,
 * filled in by function_body.py. The groups are data in a table of integers. A group there is its
 * kind, the table position of its end, and then for each operation the index of its result and
 * those of its arguments. Each case is the loop of one kind, and advances `i` to `end`.
 * This comment is left out of the generated code. */
for (int i = @START@; i < @STOP@;) {
    const int kind = @TABLE@[i], end = @TABLE@[i + 1];
    i += 2;
    switch (kind) {
@CASES@
    }
}
