"""The sizes that controller.h promises. The C checks them against its structs as it compiles."""

from collections.abc import Mapping
from typing import Any

FLOAT, TABLE = 4, 40  # bytes, with 64-bit pointers
SLACK = 320  # bytes of counters, pointers and alignment


def constants(values: Mapping[str, Any]) -> dict[str, int]:
    """From the other values of the templates. A part that is rounded up counts by the lane."""
    states = values["states"]
    controls = values["controls"]
    inputs = values["inputs"]
    size = controls + values["goals"]
    per_sample = FLOAT * (2 + controls) // 2
    vectors = values["work"] + inputs + controls + states + 2
    floats = 2 * values["widest"] + inputs + controls + values["proposal"] + values["prepared"]
    ahead = 2 * values["widest"] + values["draws"] + 2 * size + values["references"]
    ahead += 2 * controls + values["goals"] + 2
    return {
        "bytes_fixed": SLACK + FLOAT * floats + TABLE * (values["tables"] + 1),
        "bytes_per_lane": FLOAT * vectors + per_sample * values["tile"],
        "bytes_per_sample": per_sample,
        "ahead_fixed": SLACK + FLOAT * (2 * size + values["goals"] + 1),
        "ahead_per_lane": FLOAT * (ahead + size + 2),
        "ahead_per_sample": FLOAT * (size + 2),
        "ahead_per_step": FLOAT * (states + controls),
    }
