"""Turn torch functions into scalar expressions ("lowering"), and those into C.

`trace.py` runs a function once and records it as the expressions of `graph.py`, by the rules in
`ops/`. `derivative.py` differentiates the expressions, and `codegen/` writes them as C.

This package is part of `train` because training needs it before export does: to refuse a problem
that could not be exported, and to run its rollouts as compiled code.
"""
