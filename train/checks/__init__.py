"""The checks that a problem passes before it is trained, and that `python -m train --check` runs.

`problem_check.check` runs them all. An error stops training. A warning points at something that is
allowed, but is more often a mistake.
"""
