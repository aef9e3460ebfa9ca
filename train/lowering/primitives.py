"""The scalar operations that all generated code is made of.

Every backend (C, CUDA and ONNX) implements exactly these, and the table read. Each torch operator
is expressed in terms of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

# Each primitive's definition in NumPy, which also evaluates it when all arguments are constants.
# There are no branches and no booleans: the `if_` primitives compare two values and select one of
# two others.
PRIMITIVES: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "fma": lambda a, b, c: a * b + c,
    "max": lambda a, b: np.where(a < b, b, a),
    "min": lambda a, b: np.where(b < a, b, a),
    "neg": np.negative,
    "abs": np.abs,
    "floor": np.floor,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "atan": np.arctan,
    "if_lt": lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
    "if_le": lambda a, b, then, otherwise: np.where(a <= b, then, otherwise),
    "if_eq": lambda a, b, then, otherwise: np.where(a == b, then, otherwise),
    # The value of the first argument with the gradient of the second. It only steers
    # differentiation, and `without_surrogates` removes it before any code is written.
    "surrogate": lambda value, proxy: value,
}

# A table read is named by this prefix and the table's number in its graph, as in "read:0". It is
# the only primitive that carries data of its own.
READ_PREFIX = "read:"
