"""The bundle's lookahead, which is C alone."""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError, InputError
from .library import Library, address, view

MAX_STEPS, MAX_SAMPLES = 1000, 1 << 16  # as in lookahead.c


class Plan(NamedTuple):
    """How a controller looks ahead, as in controller.h."""

    steps: int
    samples: int
    goal_samples: int
    decay: float
    period: float
    margin: float


class Rollout(NamedTuple):
    """The sample that lookahead chose. Row `i` is `i + 1` time steps ahead."""

    states: np.ndarray  # (steps, states)
    controls: np.ndarray  # (steps, controls) that lead to them
    goal: dict[str, float]  # what it asked the policy for
    cost: float
    breach: float  # 0 if the states keep within their limits
    costs: np.ndarray  # of every sample. The first is the policy alone


class _Plan(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int) for name in Plan._fields[:3]),
        *((name, ctypes.c_float) for name in Plan._fields[3:]),
    ]


class _Rollout(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("states", "controls", "goal", "costs")),
        *((name, ctypes.c_float) for name in ("cost", "breach")),
        ("sample", ctypes.c_int),
    ]


def plan_for(bundle: Bundle, steps: int | None = None, samples: int | None = None) -> Plan:
    """The problem's own plan, but for what is given."""
    own = bundle.manifest["lookahead"]
    if own is None:
        raise InputError(
            f"{bundle.folder} is a format-1 bundle, which has no lookahead. Export it again with "
            "python -m export; the checkpoint needs no more training"
        )
    steps = steps or own["steps"]
    samples = samples or own["samples"]
    goal_samples = int(samples * own["goal_share"])
    return Plan(steps, samples, goal_samples, own["decay"], bundle.manifest["dt"], own["margin"])


class Lookahead:
    def __init__(
        self, bundle: Bundle, library: Library, controller: ctypes.c_void_p, plan: Plan
    ) -> None:
        function = library.function
        create = function("lookahead_create", ctypes.c_void_p)
        pointer = create(controller, ctypes.byref(_Plan(*plan)))
        if not pointer:
            raise BackendError(f"there is not enough memory to look ahead with {plan}")
        owner = self._owner = library.owner(pointer, "lookahead_destroy")
        owner.controller = controller  # type: ignore[attr-defined]
        self.plan = plan
        self._bundle = bundle
        self.run: Callable[[], int] = partial(function("lookahead_run", ctypes.c_int), owner)
        self.reset: Callable[[], None] = partial(function("lookahead_reset"), owner)
        self._foresee = function("lookahead_foresee")
        self._period = function("lookahead_period")
        self._chosen = _Rollout.from_address(function("lookahead_rollout", ctypes.c_void_p)(owner))
        self._future = np.zeros((plan.steps, len(bundle.manifest["references"])), np.float32)

    def foresee(self, references: np.ndarray) -> None:
        """The next run's references, a row for each step from now. The last is held."""
        count = min(len(references), self.plan.steps)
        self._future[:count] = references[:count]
        self._foresee(self._owner, address(self._future), count)

    def set_period(self, seconds: float) -> None:
        self.plan = self.plan._replace(period=seconds)
        self._period(self._owner, ctypes.c_float(seconds))

    def rollout(self) -> Rollout | None:
        """A copy, or None if the last run chose nothing."""
        chosen = self._chosen
        manifest = self._bundle.manifest
        steps = self.plan.steps
        if chosen.sample < 0:
            return None
        states, controls = (
            view(self._owner, getattr(chosen, name), steps * len(manifest[name])).reshape(steps, -1)
            for name in ("states", "controls")
        )
        names = [goal["name"] for goal in manifest["lookahead"]["goals"]]
        goal = dict(zip(names, view(self._owner, chosen.goal, len(names)).tolist(), strict=True))
        costs = view(self._owner, chosen.costs, self.plan.samples).copy()
        return Rollout(states.copy(), controls.copy(), goal, chosen.cost, chosen.breach, costs)
