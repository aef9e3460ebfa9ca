"""The single step and lookahead beside gradient-based solvers, on the problem's own model."""
