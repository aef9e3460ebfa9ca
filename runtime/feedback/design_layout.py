"""A `Design` as the C has it: one array of structs for each table, with the same field names."""

import numpy as np

from .core.design import Design

# The fields of `Design` that are tables. feedback.h has a count and a pointer for each, in order.
TABLES = ("states", "disturbances", "estimates", "sensors", "setpoints")
_INDEX_FIELDS = ("state", "parameter", "output", "reference", "sensor")  # the rest are floats


def field_types(table: str) -> list[tuple[str, type]]:
    """Return the name and the C type of each field of one of the tables."""
    names = Design.__annotations__[table]._fields
    return [(name, np.intc if name in _INDEX_FIELDS else np.float32) for name in names]


def struct_array(design: Design, table: str) -> np.ndarray:
    """Return one of the design's tables as a structured array."""
    rows = zip(*getattr(design, table), strict=True)
    return np.array(list(rows), field_types(table))
