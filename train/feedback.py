"""The classes with which a user says how the real plant is measured and driven."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True)
class Sensor:
    """A sensor that reads a function of the state, such as the distance to a beacon.

    Attributes:
        function: Takes the (batch, states) state and the (batch, parameters) parameters, and
            returns the (batch,) reading without noise. It is exported, as `Problem.dynamics` is.
        noise: The standard deviation of a reading.
        is_angle: Whether the reading is an angle in rad, which may wrap.
    """

    function: Callable[[Tensor, Tensor], Tensor]
    noise: float
    is_angle: bool = False


@dataclass(frozen=True)
class Feedback:
    """What stands between the real plant and the controller. Set it as the problem's `feedback`.

    Training then makes the policy robust, its verdict runs the whole loop on a plant that is not
    the model, and `runtime.FeedbackLoop` runs that loop on the robot.

    Attributes:
        sensors: The name of each state that is measured, with the standard deviation of its noise.
            Any other name has a `Sensor`. With no sensors, every state is measured exactly.
        delay: The seconds from a measurement being true to its control acting on the plant.
        estimate: The names of the parameters to learn while running.
        setpoints: The name of each reference that is a target, with that of its state or `Sensor`.
            The loop removes any steady offset between the two.
    """

    sensors: Mapping[str, float | Sensor] = field(default_factory=dict)
    delay: float = 0.0
    estimate: Sequence[str] = ()
    setpoints: Mapping[str, str] = field(default_factory=dict)


def feedback_of(problem: object) -> Feedback | None:
    """Return the problem's `Feedback`. A member of that name that is something else is ignored."""
    member = getattr(problem, "feedback", None)
    return member if isinstance(member, Feedback) else None


def sensor_functions(problem: object) -> dict[str, Sensor]:
    """Return the problem's sensors that are functions of the state, by name."""
    feedback = feedback_of(problem)
    sensors = feedback.sensors if feedback and isinstance(feedback.sensors, Mapping) else {}
    return {name: sensor for name, sensor in sensors.items() if isinstance(sensor, Sensor)}


def estimated_names(problem: object) -> list[str]:
    """Return the names in the problem's `estimate`, or none if it is not a collection of names.

    This is read before the declaration is checked, and the check says what is wrong with it.
    """
    feedback = feedback_of(problem)
    estimate = feedback.estimate if feedback else ()
    if isinstance(estimate, str) or not isinstance(estimate, Collection):
        return []
    return [name for name in estimate if isinstance(name, str)]
