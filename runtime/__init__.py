"""Run an exported Step-MPPI bundle on the robot. Nothing in this package needs torch.

`Controller` loads a bundle and computes one control per call. `FeedbackLoop` connects it to a real
plant's sensors. `runtime.vehicle` and `runtime.quadruped` build the whole control loops of a car
and a quadruped on top of it.
"""

from .controller import Controller, Result
from .errors import BackendError, InputError
from .feedback.feedback_loop import FeedbackLoop
from .status import Status

__all__ = ["BackendError", "Controller", "FeedbackLoop", "InputError", "Result", "Status"]
