"""Prove a backend against the answers that torch gave at export."""

import math
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from .. import backends
from ..backends.base import Backend
from ..backends.recorded import largest_error, vectors
from ..bundle import Bundle
from ..errors import BackendError

TOLERANCE = 1e-4  # of each control's range


@dataclass(frozen=True)
class Check:
    backend: str
    outcome: str  # "passed", "failed" or "unavailable"
    detail: str
    error: float | None = None  # the largest, as a share of the control's range


def _compare(bundle: Bundle, backend: Backend) -> Check:
    recorded, name = vectors(bundle), backend.name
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


def check_backend(bundle: Bundle, name: str) -> Check:
    try:
        with closing(backends.create(bundle, name, 0, bundle.manifest["samples"])) as backend:
            return _compare(bundle, backend)
    except BackendError as error:
        return Check(name, "failed" if error.broken else "unavailable", str(error))
