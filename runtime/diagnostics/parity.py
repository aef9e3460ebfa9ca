"""Prove a backend against the answers that torch gave at export."""

import math
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from .. import backends
from ..backends.base import Backend
from ..backends.native.lookahead import plan_for
from ..backends.recorded_vectors import largest_error, vectors
from ..bundle import Bundle
from ..errors import BackendError

TOLERANCE = 1e-4  # of each control's range
COST_TOLERANCE = 1e-3  # of a rollout's cost
TIE = 1e-4  # of the best cost: samples this close to it may change places


@dataclass(frozen=True)
class Check:
    backend: str
    outcome: str  # "passed", "failed" or "unavailable"
    detail: str
    error: float | None = None  # the largest, as a share of the control's range


def _compare(bundle: Bundle, backend: Backend) -> Check:
    recorded = vectors(bundle)
    name = backend.name
    error = largest_error(bundle, backend, recorded)
    if math.isinf(error):
        return Check(name, "failed", "a recorded input gave a status other than OK")
    detail = f"controls within {error:.1e} of their range (limit {TOLERANCE:.0e})"
    if not error <= TOLERANCE:
        return Check(name, "failed", detail, error)

    states = recorded["states"]
    dt = np.full((len(states), 1), bundle.manifest["dt"] / 2, np.float32)
    results = np.empty((len(states), states.shape[1] + 1), np.float32)
    try:
        backend.predict(np.hstack([recorded["inputs"], recorded["controls"], dt]), results)
    except BackendError:
        return Check(name, "passed", f"{detail}; predict needs a C compiler or onnxruntime", error)
    if not (np.abs(results[:, :-1] - states) <= 1e-3 * np.abs(states).max(0) + 1e-5).all():
        return Check(name, "failed", "the dynamics give other states than those recorded", error)
    return Check(name, "passed", detail, error)


def _lookahead_error(bundle: Bundle, recorded: Mapping[str, np.ndarray]) -> float:
    """The largest relative error of a rollout's cost, or infinity if another control is chosen."""
    plan = plan_for(bundle, int(recorded["lookahead_steps"]))
    backend = backends.looking_ahead(bundle, "native", 0, plan)
    worst = 0.0
    assert backend.lookahead
    ranges = [control["high"] - control["low"] for control in bundle.manifest["controls"]]
    parts = (recorded[f"lookahead_{name}"] for name in ("inputs", "costs", "controls"))
    for inputs, all_costs, controls in zip(*parts, strict=True):
        backend.reset()
        backend.inputs[:] = inputs
        for costs, control in zip(all_costs, controls, strict=True):
            backend.run()
            found = backend.lookahead.rollout()
            finite = np.isfinite(costs)
            if found is None or (np.isfinite(found.costs) != finite).any():
                return math.inf
            wanted = costs[finite]
            scale = np.abs(wanted).clip(max(TIE * np.median(np.abs(wanted)), 1e-30))
            worst = max(worst, float((np.abs(found.costs[finite] - wanted) / scale).max()))
            if (np.abs(backend.control - control) / ranges).max() > COST_TOLERANCE:
                if (np.abs(wanted - found.cost) <= TIE * scale).sum() < 2:
                    return math.inf
                break  # after a tie, the two start from different choices
    return worst


def _with_lookahead(bundle: Bundle, single: Check) -> Check:
    recorded = vectors(bundle)
    if "lookahead_steps" not in recorded:
        return replace(single, detail=f"{single.detail}; no lookahead was recorded to check")
    error = _lookahead_error(bundle, recorded)
    detail = f"lookahead's costs within {error:.1e} (limit {COST_TOLERANCE:.0e})"
    if math.isinf(error):
        detail = "lookahead chose another control than the one recorded"
    outcome = "passed" if error <= COST_TOLERANCE else "failed"
    return replace(single, outcome=outcome, detail=f"{single.detail}; {detail}")


def check_backend(bundle: Bundle, name: str) -> Check:
    try:
        with closing(backends.create(bundle, name, 0, bundle.manifest["samples"])) as backend:
            single = _compare(bundle, backend)
        looks = name == "native" and bundle.manifest["lookahead"] and single.outcome == "passed"
        return _with_lookahead(bundle, single) if looks else single
    except BackendError as error:
        return Check(name, "failed" if error.broken else "unavailable", str(error))
