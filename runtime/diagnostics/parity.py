"""Check that a backend reproduces the answers that torch gave when the bundle was exported.

Every backend is checked for its controls and its dynamics. The native backend is also checked for
the costs and the choices of lookahead.
"""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from .. import backends
from ..backends.base import Backend
from ..backends.native.lookahead import lookahead_settings
from ..backends.recorded_vectors import RECORDED_SEED, largest_error, load_vectors
from ..bundle import Bundle, control_ranges
from ..errors import BackendError

CONTROL_TOLERANCE = 1e-4  # the single step's allowed error, as a share of each control's range
# A state's allowed error, as a share of its largest recorded magnitude.
STATE_RELATIVE_TOLERANCE = 1e-3
STATE_ABSOLUTE_TOLERANCE = 1e-5  # in each state's unit, added to that
COST_TOLERANCE = 1e-3  # the allowed relative error in a rollout's cost
LOOKAHEAD_CONTROL_TOLERANCE = 1e-3  # lookahead's allowed error, as a share of each control's range
# Rounding may choose any sample whose cost is within this share of the chosen cost.
TIE_TOLERANCE = 1e-4
# A cost near zero is not a useful scale for its own error, so the scale has these two floors.
MIN_COST_SCALE_SHARE = 1e-4  # a share of the samples' median cost
MIN_COST_SCALE = 1e-30


@dataclass(frozen=True)
class Check:
    """The result of checking one backend."""

    backend: str
    outcome: str  # "passed", "failed" or "unavailable"
    detail: str  # what was measured, or what went wrong
    error: float | None = None  # the largest error of a control, as a share of its range


def check_backend(bundle: Bundle, name: str) -> Check:
    """Check the named backend. One that cannot start gives a `Check` too, and not an exception."""
    try:
        recorded = load_vectors(bundle)
        backend = backends.create(bundle, name, RECORDED_SEED, bundle.manifest["samples"])
        with closing(backend):
            check = _check_single_step(bundle, backend, recorded)
        has_lookahead = name == "native" and bundle.manifest["lookahead"]
        if has_lookahead and check.outcome == "passed":
            return _add_lookahead_check(bundle, check, recorded)
        return check
    except BackendError as error:
        return Check(name, "failed" if error.broken else "unavailable", str(error))


def _check_single_step(
    bundle: Bundle, backend: Backend, recorded: Mapping[str, np.ndarray]
) -> Check:
    name = backend.name
    error = largest_error(bundle, backend, recorded)
    if math.isinf(error):
        return Check(name, "failed", "a recorded input gave a status other than OK")
    detail = f"controls within {error:.1e} of their range (limit {CONTROL_TOLERANCE:.0e})"
    if not error <= CONTROL_TOLERANCE:  # written so that NaN fails too
        return Check(name, "failed", detail, error)

    try:
        dynamics_agree = _dynamics_agree(bundle, backend, recorded)
    except BackendError:
        return Check(name, "passed", f"{detail}; predict needs a C compiler or onnxruntime", error)
    if not dynamics_agree:
        return Check(name, "failed", "the dynamics give other states than those recorded", error)
    return Check(name, "passed", detail, error)


def _dynamics_agree(bundle: Bundle, backend: Backend, recorded: Mapping[str, np.ndarray]) -> bool:
    """Whether `predict` gives the recorded next states, which are half a time step ahead."""
    expected = recorded["states"]
    count, num_states = expected.shape
    dt = np.full((count, 1), bundle.manifest["dt"] / 2, np.float32)
    rows = np.hstack([recorded["inputs"], recorded["controls"], dt])
    results = np.empty((count, num_states + 1), np.float32)
    backend.predict(rows, results)
    return states_agree(results[:, :num_states], expected)


def states_agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether (count, states) states equal the recorded ones, but for rounding."""
    errors = np.abs(found - expected)
    tolerance = STATE_RELATIVE_TOLERANCE * np.abs(expected).max(0) + STATE_ABSOLUTE_TOLERANCE
    return bool((errors <= tolerance).all())


def _add_lookahead_check(bundle: Bundle, check: Check, recorded: Mapping[str, np.ndarray]) -> Check:
    """Extend the passed check of the single step with the result for lookahead."""
    if "lookahead_steps" not in recorded:
        return replace(check, detail=f"{check.detail}; no lookahead was recorded to check")
    error = _lookahead_error(bundle, recorded)
    if math.isinf(error):
        detail = "lookahead chose another control than the one recorded"
    else:
        detail = f"lookahead's costs within {error:.1e} (limit {COST_TOLERANCE:.0e})"
    outcome = "passed" if error <= COST_TOLERANCE else "failed"
    return replace(check, outcome=outcome, detail=f"{check.detail}; {detail}")


def _lookahead_error(bundle: Bundle, recorded: Mapping[str, np.ndarray]) -> float:
    """Return the largest relative error of a rollout's cost, or infinity for a wrong choice."""
    plan = lookahead_settings(bundle, int(recorded["lookahead_steps"]))
    backend = backends.create_lookahead(bundle, "native", RECORDED_SEED, plan)
    ranges = control_ranges(bundle.manifest)
    cases = zip(
        recorded["lookahead_inputs"],
        recorded["lookahead_costs"],
        recorded["lookahead_controls"],
        strict=True,
    )
    largest = 0.0
    for inputs, costs, controls in cases:
        backend.reset()
        backend.inputs[:] = inputs
        largest = max(largest, _error_over_calls(backend, costs, controls, ranges))
    return largest


def _error_over_calls(
    backend: Backend, costs_by_call: np.ndarray, controls_by_call: np.ndarray, ranges: list[float]
) -> float:
    """Compare successive searches from the same inputs with the recorded ones.

    Each search starts from the last one's choice, so this covers the warm start. The recordings
    have the shapes (calls, samples) and (calls, controls). The result is as for `_lookahead_error`.
    """
    assert backend.lookahead
    largest = 0.0
    inputs = backend.inputs.copy()
    for costs, control in zip(costs_by_call, controls_by_call, strict=True):
        backend.inputs[:] = inputs  # a run leaves its control there, if a rate is limited
        backend.run()
        rollout = backend.lookahead.rollout()
        is_finite = np.isfinite(costs)
        if rollout is None or (np.isfinite(rollout.costs) != is_finite).any():
            return math.inf

        expected = costs[is_finite]
        min_scale = max(MIN_COST_SCALE_SHARE * np.median(np.abs(expected)), MIN_COST_SCALE)
        scale = np.abs(expected).clip(min_scale)
        cost_errors = np.abs(rollout.costs[is_finite] - expected) / scale
        largest = max(largest, float(cost_errors.max()))

        control_error = (np.abs(backend.control - control) / ranges).max()
        if control_error > LOOKAHEAD_CONTROL_TOLERANCE:
            tied_samples = (np.abs(expected - rollout.cost) <= TIE_TOLERANCE * scale).sum()
            if tied_samples < 2:
                return math.inf
            break  # either choice is right, but the later searches then start from different ones
    return largest
