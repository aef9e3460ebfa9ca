"""Apply `Controller.tune`: check the new values, and warn where the policy will not follow them.

The dynamics and the cost always use the new values. The policy network does not always adapt: a
value may be outside the range that it was trained on, or may not be among its inputs at all.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .argument_checks import require_number
from .errors import InputError, unknown_name_error
from .model import Model
from .packed_inputs import PackedInputs
from .warn_once import WarnOnce

# A change by less than this share of a parameter's default, or of a control's range, is taken as
# fine tuning and draws no warning.
NOTABLE_SHARE = 0.1
MIN_TEMPERATURE = 1e-12
MAX_TEMPERATURE = 1e12

_ADVICE = "Load the controller with lookahead=True, which follows such a change, or train again"

log = logging.getLogger(__name__)


@dataclass
class _Change:
    """A change of tuning that is being checked, and has not been applied yet."""

    inputs: PackedInputs  # a copy of the controller's inputs, with the new values
    # Descriptions of the values that deserve a warning, by the name of what was changed.
    outside_training: dict[str, str] = field(default_factory=dict)
    unseen_by_network: dict[str, str] = field(default_factory=dict)


class Tuner:
    """Changes the parameters, control bounds and temperature in a model's packed inputs.

    Attributes:
        enforced_parameters: The parameters that the controller's owner, such as the car's driver,
            makes the system follow. A change of one draws no warning that the network ignores it.
    """

    def __init__(self, model: Model) -> None:
        self.enforced_parameters = set[str]()
        self._model = model
        self._once = WarnOnce(log)

    def tune(
        self,
        parameters: Mapping[str, float],
        bounds: Mapping[str, tuple[float, float]],
        temperature: float | None,
        enforced: bool = False,
    ) -> None:
        """Apply all of the new values, or raise `InputError` and apply none.

        Pass `enforced` if the caller itself makes the system follow the changes that the network
        cannot see, as the car's driver does for its top speed. They then draw no warning.
        """
        current = self._model.inputs
        change = _Change(PackedInputs(self._model.bundle.manifest, current.packed.copy()))
        for name, value in parameters.items():
            self._set_parameter(change, name, value)
        for name, pair in bounds.items():
            self._set_bounds(change, name, pair)
        if temperature is not None:
            change.inputs.temperature[0] = require_number(
                "temperature", temperature, MIN_TEMPERATURE, MAX_TEMPERATURE
            )
        current.tuning[:] = change.inputs.tuning

        looks_ahead = self._model.lookahead is not None
        self._warn_outside_training(change.outside_training, looks_ahead)
        if not looks_ahead and not enforced:
            self._warn_unseen_by_network(change.unseen_by_network)
        if looks_ahead and temperature is not None:
            # The key is a tuple, so that it differs from that of a parameter named "temperature".
            self._once.warn(
                ("temperature",), "Lookahead sets its own temperature, so this one has no effect."
            )

    def _index(self, kind: str, name: str) -> int:
        """Return the position of the named "parameter" or "control" among those of its kind."""
        names = self._model.bundle.names(f"{kind}s")
        if name not in names:
            raise unknown_name_error(kind, name, names)
        return names.index(name)

    def _set_parameter(self, change: _Change, name: str, value: Any) -> None:
        index = self._index("parameter", name)
        declared = self._model.bundle.manifest["parameters"][index]
        number = require_number(name, value, declared["low"], declared["high"])
        change.inputs.parameters[index] = number

        low, high = declared["trained"] or (-math.inf, math.inf)
        default = declared["default"]
        is_notable = abs(number - default) > NOTABLE_SHARE * abs(default)
        setting = f"{name} = {number:g}"
        if not low <= number <= high:
            change.outside_training[name] = f"{setting} (trained from {low:g} to {high:g})"
        elif is_notable and not declared["learnt"] and name not in self.enforced_parameters:
            change.unseen_by_network[name] = f"{setting} (trained with {default:g})"

    def _set_bounds(self, change: _Change, name: str, pair: tuple[float, float]) -> None:
        index = self._index("control", name)
        declared = self._model.bundle.manifest["controls"][index]
        if np.shape(pair) != (2,):
            raise InputError(f"the bounds of {name} must be (low, high), not {pair!r}")
        lowest = declared["low"]
        highest = declared["high"]
        low = require_number(f"the lower bound of {name}", pair[0], lowest, highest)
        high = require_number(f"the upper bound of {name}", pair[1], low, highest)
        change.inputs.low[index] = low
        change.inputs.high[index] = high

        is_notable = high - low < (1 - NOTABLE_SHARE) * (highest - lowest)
        if is_notable:
            change.unseen_by_network[f"bounds of {name}"] = f"{name} from {low:g} to {high:g}"

    def _join_new(self, descriptions: Mapping[str, str]) -> str:
        """Join the descriptions of the values that have not drawn a warning before."""
        return ", ".join(text for name, text in descriptions.items() if self._once.is_new(name))

    def _warn_outside_training(self, descriptions: Mapping[str, str], looks_ahead: bool) -> None:
        text = self._join_new(descriptions)
        if text:
            advice = "" if looks_ahead else f" {_ADVICE}."
            log.warning("Outside the policy's training range: %s.%s", text, advice)

    def _warn_unseen_by_network(self, descriptions: Mapping[str, str]) -> None:
        text = self._join_new(descriptions)
        if text:
            log.warning(
                "The network cannot see this change: %s. The single step is too short-sighted to "
                "make up for it, and a larger cost weight can make it worse. %s.",
                text,
                _ADVICE,
            )
