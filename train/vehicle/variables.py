"""The car's named states, controls, references and parameters.

The state is measured from the path that the car follows, so one policy serves every track. The
reference is a preview of that path. docs/car.md explains each of the car's parameters.
"""

from types import SimpleNamespace

from torch import Tensor

from ..problem import Variable

GRAVITY = 9.81  # m/s^2
MAX_ACCELERATION = 9.51  # m/s^2, of F1TENTH Gym's car
MAX_STEERING_RATE = 3.2  # rad/s, of the same car

# The path is previewed at the places that the car reaches after these times, at its present speed.
CURVATURE_TIMES = (0.0, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.75, 0.9)  # s
SPEED_TIMES = (0.05, 0.15, 0.4, 0.9)  # s
BORDER_TIMES = (0.05, 0.25, 0.6)  # s
MIN_PREVIEW_SPEED = 2.0  # m/s: a slower car previews as far ahead as one at this speed
FAR_BORDER = 1.0  # m: a border further than this from the path does not matter

STATES = (
    Variable("progress", "m"),  # along the path
    Variable("lateral_error", "m"),  # to the left of the path
    Variable("heading_error", "rad"),  # from the path's direction to the car's heading
    Variable("speed", "m/s"),
    Variable("steering_angle", "rad"),
    Variable("yaw_rate", "rad/s"),
    Variable("slip_angle", "rad"),  # from the car's heading to its direction of travel
)
CONTROLS = (
    Variable("acceleration", "m/s^2", -MAX_ACCELERATION, MAX_ACCELERATION),
    Variable("steering_rate", "rad/s", -MAX_STEERING_RATE, MAX_STEERING_RATE),
)

# At each preview time: the path's curvature, the speed to drive at, and the room to either side.
REFERENCES = (
    *(Variable(f"curvature_{i}", "1/m") for i in range(len(CURVATURE_TIMES))),
    *(Variable(f"speed_{i}", "m/s", 0) for i in range(len(SPEED_TIMES))),
    *(Variable(f"left_{i}", "m") for i in range(len(BORDER_TIMES))),
    *(Variable(f"right_{i}", "m") for i in range(len(BORDER_TIMES))),
)
# The columns of the reference at which those groups begin. The curvatures begin at 0.
FIRST_SPEED = len(CURVATURE_TIMES)
FIRST_LEFT = FIRST_SPEED + len(SPEED_TIMES)
FIRST_RIGHT = FIRST_LEFT + len(BORDER_TIMES)

# The next two tables are training's only list of a car file's entries. The runtime may not be
# imported here, so it has its own in `Car`, and a test holds the two together.
# The defaults are F1TENTH Gym's car. `trained` is the range from which training draws a value.
CAR_PARAMETERS = (
    Variable("mass", "kg", 0.1, default=3.74, trained=(3.0, 5.0)),
    Variable("inertia", "kg m^2", 1e-4, default=0.04712, trained=(0.035, 0.09)),
    Variable("front_length", "m", 0.01, default=0.15875, trained=(0.11, 0.19)),
    Variable("rear_length", "m", 0.01, default=0.17145, trained=(0.11, 0.19)),
    Variable("height", "m", 0, default=0.074, trained=(0.02, 0.09)),
    Variable("friction", "", 0.01, default=1.0489, trained=(0.5, 1.3)),
    Variable("front_stiffness", "1/rad", 0.1, default=4.718, trained=(3.5, 70.0)),
    Variable("rear_stiffness", "1/rad", 0.1, default=5.4562, trained=(3.5, 70.0)),
    Variable("tyre_saturation", "", 0, 1, default=0.0, trained=(0.0, 1.0)),
    Variable("min_steering", "rad", -1.5, -0.01, default=-0.4189, trained=(-0.52, -0.24)),
    Variable("max_steering", "rad", 0.01, 1.5, default=0.4189, trained=(0.24, 0.52)),
    Variable(
        "max_steering_rate",
        "rad/s",
        0.01,
        default=MAX_STEERING_RATE,
        trained=(2.0, MAX_STEERING_RATE),
    ),
    Variable(
        "max_acceleration", "m/s^2", 0.01, default=MAX_ACCELERATION, trained=(3.0, MAX_ACCELERATION)
    ),
    Variable("switch_speed", "m/s", 0.01, default=7.319),
    Variable("max_speed", "m/s", 0.01, default=20.0),
)
# A car file may have these entries too, but they are no part of the model.
DRIVER_ONLY_ENTRIES = (
    "width",
    "length",
    "wall_margin",
    "grip_use",
    "max_error",
    "sensor_offset",
    "delay",
    "speed_gain_up",
    "speed_gain_down",
    "position_noise",
    "yaw_noise",
    "speed_noise",
    "stray_limit",
    "steering_lag",
    "steering_gain",
    "steering_trim",
    "speed_scale",
)

# The weights of the cost's terms are parameters too, so that they can be tuned on the car.
COST_WEIGHTS = (
    Variable("lateral_weight", "1/m^2", 0, default=100.0),
    Variable("speed_weight", "s^2/m^2", 0, default=0.5),
    Variable("acceleration_weight", "s^4/m^2", 0, default=0.002),
    Variable("steering_rate_weight", "s^2/rad^2", 0, default=0.12),
    Variable("constraint_weight", "", 0, default=1000.0),
)
PARAMETERS = (*CAR_PARAMETERS, *COST_WEIGHTS)


def parameters_by_name(parameters: Tensor) -> SimpleNamespace:
    """Split (batch, parameters) into columns of shape (batch,), as attributes such as `.mass`."""
    columns = zip(PARAMETERS, parameters.unbind(-1), strict=True)
    return SimpleNamespace(**{variable.name: column for variable, column in columns})
