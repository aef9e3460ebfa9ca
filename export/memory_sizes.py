"""Compute how much memory the headers tell a caller to give to the `init` functions.

The sums below follow the structs in the templates controller.c, lookahead.c and feedback/*.c. The
C checks them against those structs as it compiles. The header turns them into

    controller bytes = fixed + per_lane * lanes + per_sample * samples
    lookahead bytes  = fixed + per_lane * lanes + per_sample * samples
                       + per_step * (lanes + 1) * steps

where `lanes` is the number of floats in one of the CPU's SIMD vectors. Padding to a whole number of
vectors is counted in `per_lane`.
"""

from collections.abc import Mapping
from typing import Any

FLOAT_BYTES = 4
TABLE_BYTES = 40  # the size of an `smp_table`, with 64-bit pointers
OVERHEAD_BYTES = 320  # allowed for a struct's counters, pointers and alignment


def controller_sizes(counts: Mapping[str, Any]) -> dict[str, int]:
    """The terms of a controller's size. `counts` holds the templates' other values."""
    controls = counts["controls"]
    inputs = counts["inputs"]
    layer_floats = 2 * counts["widest"]
    floats = layer_floats + inputs + controls + counts["proposal"] + counts["prepared"]
    table_bytes = TABLE_BYTES * (counts["tables"] + 1)  # with one spare

    row_vectors = inputs + controls + 1  # and the time step
    result_vectors = counts["states"] + 1  # and the stage cost
    vectors = counts["work"] + row_vectors + result_vectors

    # A pair of opposite samples has two costs, and shares one noise value for each control.
    per_sample = FLOAT_BYTES * (2 + controls) // 2
    padding_per_lane = per_sample * counts["tile"]
    return {
        "bytes_fixed": OVERHEAD_BYTES + FLOAT_BYTES * floats + table_bytes,
        "bytes_per_lane": FLOAT_BYTES * vectors + padding_per_lane,
        "bytes_per_sample": per_sample,
    }


def lookahead_sizes(counts: Mapping[str, Any]) -> dict[str, int]:
    """The terms of a lookahead's size. `counts` holds the templates' other values."""
    controls = counts["controls"]
    goals = counts["goals"]
    candidate_size = counts["candidate_size"]
    floats = 2 * candidate_size + (goals + 1)  # the warm start, and the chosen goal
    floats += 3 * counts["states"] + 3  # standstill, the chosen score and the doubt
    vectors = (
        2 * counts["widest"]  # layers
        + counts["draws"]  # noise
        + 2 * candidate_size  # warm_start_lanes
        + 2 * (counts["references"] + 1)  # given and reference
        + counts["states"]  # previous
        + 2 * controls  # control_lanes
        + (goals + 1)  # goal_lanes
    )
    per_sample = FLOAT_BYTES * (candidate_size + 3)  # a candidate, its cost, score and breach
    padding_per_lane = per_sample
    return {
        "ahead_fixed": OVERHEAD_BYTES + FLOAT_BYTES * floats,
        "ahead_per_lane": FLOAT_BYTES * vectors + padding_per_lane,
        "ahead_per_sample": per_sample,
        "ahead_per_step": FLOAT_BYTES * (counts["states"] + controls),
    }


def feedback_sizes(counts: Mapping[str, Any]) -> dict[str, int]:
    """The terms of a feedback loop's size, but for its queue of controls."""
    states = counts["states"]
    parameters = counts["parameters"]
    controls = counts["controls"]
    outputs = counts["outputs"]
    references = counts["references"] + 1  # with a spare
    size = 2 * states + parameters + 1
    rows = 1 + size + states  # the mean, the covariance and a product, each padded to vectors
    vectors = counts["work"] + outputs + (states + parameters + controls)
    slopes = states + parameters + 2
    floats = (
        rows * size
        + states * (2 + slopes + slopes // 2)  # the Jacobian, whose indices are shorts
        + (states + references + parameters + 2 * controls)  # the inputs of the dynamics
        + size  # the deviations
        + (parameters + 1) * (1 + states)  # each one's first guess and held slopes
        + 20 * outputs  # each sensor's state, health and reading
        + 9 * references  # each one's integrator and signals
        + 2 * (states + controls)
        + 1  # the other signals
    )
    return {
        "feedback_fixed": OVERHEAD_BYTES + FLOAT_BYTES * floats,
        "feedback_per_lane": FLOAT_BYTES * (rows + vectors),
    }
