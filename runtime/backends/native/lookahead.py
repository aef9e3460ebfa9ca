"""The Python side of lookahead, whose search runs in the bundle's C.

Without lookahead, a sample is scored after one time step. With it, each sample is scored by a
rollout of several steps in which the policy keeps acting. A sample either perturbs the policy's
control, or asks the policy for another goal, such as a sideways offset from the path.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...bundle import Bundle
from ...errors import BackendError, InputError
from .library import Library, float_view, pointer_to

MAX_STEPS = 1000  # time steps in a rollout: the most that lookahead.c accepts
MAX_ROLLOUTS = 1 << 16  # samples, each with one rollout: the most that lookahead.c accepts


class LookaheadSettings(NamedTuple):
    """The settings of lookahead. They mirror the struct `plan` in controller.h."""

    steps: int  # time steps in each rollout
    samples: int
    goal_samples: int  # of the samples, how many vary the goals and not the control
    decay: float  # of a sample's change to the control, per time step
    period: float  # s between calls
    margin: float  # the share of the policy's own cost that a sample must save to be chosen


class Rollout(NamedTuple):
    """The sample that lookahead chose.

    Attributes:
        states: (steps, states). Row `i` is the state `i + 1` time steps ahead.
        controls: (steps, controls). Row `i` is the control that leads to `states[i]`.
        goal: What the sample asked the policy for, by the name of each goal.
        cost: The rollout's cost.
        breach: How far the states leave their limits. It is 0 if they keep within them.
        costs: (samples,): the cost of every sample. The first is that of the policy alone.
    """

    states: np.ndarray
    controls: np.ndarray
    goal: dict[str, float]
    cost: float
    breach: float
    costs: np.ndarray


class _PlanStruct(ctypes.Structure):
    """The struct `plan` of controller.h."""

    _fields_ = [
        ("steps", ctypes.c_int),
        ("samples", ctypes.c_int),
        ("goal_samples", ctypes.c_int),
        ("decay", ctypes.c_float),
        ("period", ctypes.c_float),
        ("margin", ctypes.c_float),
    ]


class _RolloutStruct(ctypes.Structure):
    """The struct `rollout` of controller.h. Its pointers are to arrays of floats."""

    _fields_ = [
        ("states", ctypes.c_void_p),
        ("controls", ctypes.c_void_p),
        ("goal", ctypes.c_void_p),
        ("costs", ctypes.c_void_p),
        ("cost", ctypes.c_float),
        ("breach", ctypes.c_float),
        ("sample", ctypes.c_int),  # the index of the chosen sample, or -1 if there is none
        ("is_held_back", ctypes.c_int),
    ]


def lookahead_settings(
    bundle: Bundle, steps: int | None = None, samples: int | None = None
) -> LookaheadSettings:
    """Return the problem's own lookahead settings, with `steps` and `samples` replaced if given."""
    defaults = bundle.manifest["lookahead"]
    if defaults is None:
        raise InputError(
            f"{bundle.folder} is a format-1 bundle, which has no lookahead. Export it again with "
            "python -m export; the checkpoint needs no more training"
        )
    samples = samples or defaults["samples"]
    return LookaheadSettings(
        steps=steps or defaults["steps"],
        samples=samples,
        goal_samples=int(samples * defaults["goal_share"]),
        decay=defaults["decay"],
        period=bundle.manifest["dt"],
        margin=defaults["margin"],
    )


class Lookahead:
    """A lookahead object in C. It uses the inputs, tables, seed and control of a C controller.

    Attributes:
        plan: The current settings.
        knows_of_loops: Whether the bundle is new enough to work with a feedback loop's help.
        run: Runs one search, and returns its status code.
        reset: Restarts the noise and forgets the last choice, from which each search starts.
    """

    def __init__(
        self, bundle: Bundle, library: Library, controller: ctypes.c_void_p, plan: LookaheadSettings
    ) -> None:
        create = library.function("lookahead_create", ctypes.c_void_p)
        address = create(controller, ctypes.byref(_PlanStruct(*plan)))
        if not address:
            raise BackendError(f"there is not enough memory to look ahead with {plan}")
        handle = library.make_handle(address, "lookahead_destroy")
        # The C object points into its controller, which must therefore outlive it.
        handle.controller = controller  # type: ignore[attr-defined]

        self.plan = plan
        self.run: Callable[[], int] = partial(
            library.function("lookahead_run", ctypes.c_int), handle
        )
        self.reset: Callable[[], None] = partial(library.function("lookahead_reset"), handle)

        self._manifest = bundle.manifest
        self.knows_of_loops = "patience" in bundle.manifest["lookahead"]
        self._library = library
        self._handle = handle
        self._set_references_in_c = library.function("lookahead_foresee")
        self._set_period_in_c = library.function("lookahead_period")
        rollout_address = library.function("lookahead_rollout", ctypes.c_void_p)(handle)
        self._chosen = _RolloutStruct.from_address(rollout_address)
        # C does not copy the future references, so they are held here until it has read them.
        num_references = len(bundle.manifest["references"])
        rollout_steps = max(plan.steps, bundle.manifest["lookahead"]["steps"])
        self._future_references = np.zeros((rollout_steps, num_references), np.float32)

    def set_future_references(self, references: np.ndarray) -> None:
        """Give the next run alone a row of references for each step from now. The last is held."""
        count = min(len(references), len(self._future_references))
        self._future_references[:count] = references[:count]
        self._set_references_in_c(self._handle, pointer_to(self._future_references), count)

    def set_period(self, seconds: float) -> None:
        """Set the time between runs, over which the last choice decays before the next uses it."""
        self.plan = self.plan._replace(period=seconds)
        self._set_period_in_c(self._handle, ctypes.c_float(seconds))

    def expect_estimates(self, delay: float) -> None:
        """Keep further from the limits, as the states are estimated and predicted over a delay."""
        if self.knows_of_loops:
            self._library.function("lookahead_estimated")(self._handle, ctypes.c_float(delay))

    def is_held_back(self) -> bool:
        """Return whether a limit or an obstacle ruled the policy alone out, in the last run."""
        return bool(self._chosen.is_held_back)

    def rollout(self) -> Rollout | None:
        """Return a copy of the last run's choice, or None if it chose nothing."""
        chosen = self._chosen
        if chosen.sample < 0:
            return None
        goal_names = [goal["name"] for goal in self._manifest["lookahead"]["goals"]]
        goal_values = float_view(self._handle, chosen.goal, len(goal_names)).tolist()
        return Rollout(
            states=self._copy_rows(chosen.states, len(self._manifest["states"])),
            controls=self._copy_rows(chosen.controls, len(self._manifest["controls"])),
            goal=dict(zip(goal_names, goal_values, strict=True)),
            cost=chosen.cost,
            breach=chosen.breach,
            costs=float_view(self._handle, chosen.costs, self.plan.samples).copy(),
        )

    def _copy_rows(self, address: int, width: int) -> np.ndarray:
        """Copy a (steps, width) array out of C's memory."""
        steps = self.plan.steps
        return float_view(self._handle, address, steps * width).reshape(steps, width).copy()
