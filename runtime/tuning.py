"""Check a change of a controller's tuning, and say where the policy will not follow it."""

import logging
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .errors import InputError, unknown
from .model import Model
from .packed_inputs import Inputs
from .warn_once import Once

NOTABLE = 0.1  # of a parameter's default, or of a control's range: less is fine tuning
_CURE = "Load the controller with lookahead=True, which follows such a change, or train again"
log = logging.getLogger(__name__)


def within(name: str, value: Any, low: float | None, high: float | None) -> float:
    low = -math.inf if low is None else low
    high = math.inf if high is None else high
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (abs(number) < 3e38 and np.float32(low) <= np.float32(number) <= np.float32(high)):
        raise InputError(f"{name} must be a finite number from {low:g} to {high:g}, not {value!r}")
    return number


class Tuner:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._once = Once(log)

    def _find(self, group: str, name: str) -> tuple[int, dict[str, Any]]:
        names = self._model.bundle.names(group)
        if name not in names:
            raise unknown(group[:-1], name, names)
        return names.index(name), self._model.bundle.manifest[group][names.index(name)]

    def tune(
        self,
        parameters: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        temperature: float | None,
        enforced: bool = False,
    ) -> None:
        """`enforced` means that the caller sees to whatever the network cannot see."""
        inputs = self._model.inputs
        new = Inputs(self._model.bundle.manifest, inputs.packed.copy())
        untrained = {}
        unseen = {}
        for name, value in parameters.items():
            index, variable = self._find("parameters", name)
            new.parameters[index] = number = within(name, value, variable["low"], variable["high"])
            (low, high) = variable["trained"] or (-math.inf, math.inf)
            default = variable["default"]
            if not low <= number <= high:
                untrained[name] = f"{name} = {number:g} (trained from {low:g} to {high:g})"
            elif not variable["learnt"] and abs(number - default) > NOTABLE * abs(default):
                unseen[name] = f"{name} = {number:g} (trained with {default:g})"
        for name, pair in bounds.items():
            index, variable = self._find("controls", name)
            if np.shape(pair) != (2,):
                raise InputError(f"the bounds of {name} must be (low, high), not {pair!r}")
            low = within(f"the lower bound of {name}", pair[0], variable["low"], variable["high"])
            high = within(f"the upper bound of {name}", pair[1], low, variable["high"])
            new.low[index] = low
            new.high[index] = high
            if high - low < (1 - NOTABLE) * (variable["high"] - variable["low"]):
                unseen[f"bounds of {name}"] = f"{name} from {low:g} to {high:g}"
        if temperature is not None:
            new.temperature[0] = within("temperature", temperature, 1e-12, 1e12)
        inputs.tuning[:] = new.tuning
        self._advise(untrained, {} if enforced else unseen, temperature is not None)

    def _new(self, notes: Mapping[str, str]) -> str:
        return ", ".join(text for name, text in notes.items() if self._once.is_new(name))

    def _advise(
        self, untrained: Mapping[str, str], unseen: Mapping[str, str], temperature: bool
    ) -> None:
        single = self._model.lookahead is None
        if news := self._new(untrained):
            log.warning("Outside the policy's training range: %s.%s", news, f" {_CURE}." * single)
        if single and (news := self._new(unseen)):
            log.warning(
                "The network cannot see this change: %s. The single step is too short-sighted to "
                "make up for it, and a larger cost weight can make it worse. %s.",
                news,
                _CURE,
            )
        if temperature and not single:
            self._once.warn(
                ("temperature",), "Lookahead sets its own temperature, so this one has no effect."
            )
