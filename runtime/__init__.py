"""Run an exported Step-MPPI bundle on the robot. Nothing in this package needs torch.

`Controller` loads a bundle and computes one control per call. `runtime.vehicle` and
`runtime.quadruped` build the whole control loops of a car and a quadruped on top of it.
"""

from .controller import Controller, Result
from .errors import BackendError, InputError
from .status import Status

__all__ = ["BackendError", "Controller", "InputError", "Result", "Status"]
