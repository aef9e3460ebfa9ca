"""Small pieces of C text: filled templates, float literals and constant arrays.

The `SMP_` macros are defined in vector.h for C, and in the exporter's kernel.cu for CUDA.
"""

import math
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

_ITEMS_PER_LINE = 12  # an array's initialiser has this many values on each line


def fill_template(template: Path, **values: object) -> str:
    """Return a template with each `@NAME@` replaced by the value of the keyword `name`.

    Inserted text is not searched again.
    """
    text = template.read_text(encoding="utf-8")
    return re.sub(r"@([A-Z_]+)@", lambda match: str(values[match[1].lower()]), text)


def fill_fragment(file_name: str, **values: object) -> str:
    """Fill a template of this folder, and leave out the opening comment that describes it."""
    text = fill_template(Path(__file__).with_name(file_name), **values)
    _comment, _end, code = text.partition("*/\n")
    return code


def float_literal(value: float) -> str:
    """Return the shortest C expression that gives `value` as a float32."""
    if math.isnan(value):
        return "SMP_NAN"
    if math.isinf(value):
        return "SMP_INFINITY" if value > 0 else "-SMP_INFINITY"
    return f"{np.float32(value)!s}f"


def initialiser(items: Iterable[object]) -> str:
    """Return the text between the braces of an array's initialiser."""
    texts = [str(item) for item in items]
    if not texts:
        return "0"  # C has no empty arrays
    line_starts = range(0, len(texts), _ITEMS_PER_LINE)
    lines = [", ".join(texts[start : start + _ITEMS_PER_LINE]) for start in line_starts]
    return ",\n    ".join(lines)


def float_array(name: str, values: Iterable[float]) -> str:
    """Return the definition of a constant array of floats."""
    return _constant_array("float", name, map(float_literal, values))


def int_array(name: str, values: Iterable[int]) -> str:
    """Return the definition of a constant array of integers."""
    return _constant_array("int", name, values)


def _constant_array(element_type: str, name: str, items: Iterable[object]) -> str:
    return f"SMP_DATA {element_type} {name}[] = {{\n    {initialiser(items)}}};\n"
