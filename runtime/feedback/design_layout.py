"""A `Design` as the C has it: one array of structs for each table, with the same field names."""

import ctypes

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


class _DesignStruct(ctypes.Structure):
    """The struct `feedback_design` of feedback.h."""

    _fields_ = [
        ("period", ctypes.c_float),
        ("substeps", ctypes.c_int),
        ("delay", ctypes.c_float),
        ("min_delay", ctypes.c_float),
        ("max_delay", ctypes.c_float),
        ("patience", ctypes.c_float),
        ("change_noise", ctypes.c_float),
        ("max_alertness", ctypes.c_float),
        *((f"{table}_count", ctypes.c_int) for table in TABLES),
        *((table, ctypes.c_void_p) for table in TABLES),
        ("effort", ctypes.c_void_p),
    ]


def design_struct(design: Design) -> ctypes.Structure:
    """Return the design as C takes it. The result keeps the arrays that it points to alive."""
    arrays = {table: struct_array(design, table) for table in TABLES}
    counts = {f"{table}_count": len(array) for table, array in arrays.items()}
    arrays["effort"] = np.ascontiguousarray(design.effort, np.float32)
    numbers = {name: value for name, value in design._asdict().items() if name not in arrays}
    pointers = {name: array.ctypes.data for name, array in arrays.items()}
    struct = _DesignStruct(**numbers, **counts, **pointers)
    struct.arrays = arrays
    return struct
