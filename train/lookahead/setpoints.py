"""Ask the policy for nearer set-points, as a reference governor does.

A stiff policy fights a change to its control. Shown a set-point that is only a part of the way from
where the system is, it goes there more gently by itself (Garone, Di Cairano and Kolmanovsky, 2017).
"""

import torch
from torch import Tensor

from ..feedback_system import declaration_of, sense
from ..step import Step, StepInputs


class Setpoints:
    """The set-points that the problem's `Feedback` names.

    Attributes:
        count: How many there are.
    """

    def __init__(self, step: Step) -> None:
        self._problem = step.problem
        declaration = declaration_of(step.problem, step.settings.horizon)
        setpoints = declaration.setpoints if declaration else []
        names = [variable.name for variable in step.problem.references]
        self._references = [names.index(setpoint.name) for setpoint in setpoints]
        self._outputs = [setpoint.output for setpoint in setpoints]
        self.count = len(setpoints)

    def bring_nearer(self, parts: StepInputs, shares: Tensor) -> Tensor:
        """Return the reference, with each set-point moved by its share of the way to its output."""
        if not self.count:
            return parts.reference
        sensed = sense(self._problem, parts.state, parts.parameters)
        outputs = torch.cat([parts.state, sensed], dim=-1)
        columns = list(parts.reference.unbind(-1))
        for share, reference, output in zip(
            shares.unbind(-1), self._references, self._outputs, strict=True
        ):
            columns[reference] = torch.lerp(columns[reference], outputs[:, output], share)
        return torch.stack(columns, dim=-1)
