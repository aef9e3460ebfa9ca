"""The quadruped's named states, controls, references and parameters. The robot is an Aliengo."""

from dataclasses import dataclass

from ..problem import Variable

GRAVITY = 9.81  # m/s^2
MASS = 24.637  # kg
WEIGHT = round(MASS * GRAVITY, 1)  # N
LEGS = ("fl", "fr", "rl", "rr")  # front left, front right, rear left, rear right


@dataclass(frozen=True)
class Gait:
    """The trot. The bundle carries it to the robot, so that it walks as the policy was trained."""

    frequency: float = 1.4  # Hz: cycles of the gait in a second
    duty: float = 0.65  # the share of a cycle for which a foot is on the ground
    offsets: tuple[float, ...] = (0.5, 0.0, 0.0, 0.5)  # cycles added to each leg's phase
    height: float = 0.35  # m, of the trunk above the centres of the feet
    step_height: float = 0.07  # m by which a swinging foot is lifted
    # Where each foot stands at rest: m forward and left of the trunk's centre.
    stance: tuple[tuple[float, float], ...] = (
        (0.2399, 0.151),
        (0.2399, -0.151),
        (-0.2399, 0.151),
        (-0.2399, -0.151),
    )
    max_correction: float = 0.2  # m by which a foothold may move to correct the velocity


GAIT = Gait()

STATES = (
    *(Variable(axis, "m") for axis in "xyz"),
    *(Variable(f"velocity_{axis}", "m/s") for axis in "xyz"),
    *(Variable(angle, "rad") for angle in ("roll", "pitch", "yaw")),
    *(Variable(f"rate_{axis}", "rad/s") for axis in "xyz"),
)
# The columns of a state.
POSITION = slice(0, 3)
POSITION_XY = slice(0, 2)
HEIGHT = slice(2, 3)
VELOCITY = slice(3, 6)
VELOCITY_XY = slice(3, 5)
VELOCITY_Z = slice(5, 6)
TILT = slice(6, 8)  # roll and pitch
YAW = slice(8, 9)
RATES = slice(9, 12)


def _force_variables(leg: str) -> tuple[Variable, ...]:
    """A foot's force forward, left and up, along axes that turn with the robot's yaw."""
    return (
        Variable(f"{leg}_force_x", "N", -WEIGHT / 2, WEIGHT / 2),
        Variable(f"{leg}_force_y", "N", -WEIGHT / 2, WEIGHT / 2),
        Variable(f"{leg}_force_z", "N", 0.0, WEIGHT),
    )


CONTROLS = tuple(variable for leg in LEGS for variable in _force_variables(leg))

REFERENCES = (
    Variable("wanted_velocity_x", "m/s"),
    Variable("wanted_velocity_y", "m/s"),
    Variable("wanted_height", "m"),
    Variable("wanted_yaw", "rad"),
    *(Variable(f"{leg}_foot_{axis}", "m") for leg in LEGS for axis in "xyz"),
    *(Variable(f"{leg}_contact", "", 0, 1) for leg in LEGS),
    Variable("phase", "cycles"),
)
# The columns of a reference.
COMMAND = slice(0, 4)  # the next three together
WANTED_VELOCITY = slice(0, 2)
WANTED_HEIGHT = slice(2, 3)
WANTED_YAW = slice(3, 4)
FEET = slice(4, 16)
CONTACTS = slice(16, 20)
PHASE = slice(20, 21)

PARAMETERS = (
    Variable("mass", "kg", 1, default=MASS, trained=(22.0, 29.0)),
    # Below the slickest ground's 0.5, since a foot that is pushed to the edge of its cone slides.
    Variable("friction", "", 0, 2, default=0.4, trained=(0.3, 0.7)),
    Variable("inertia_x", "kg m^2", 0.01, default=0.233),
    Variable("inertia_y", "kg m^2", 0.01, default=0.895),
    Variable("inertia_z", "kg m^2", 0.01, default=0.920),
    Variable("height_weight", "1/m^2", 0, default=3000.0),
    Variable("velocity_weight", "s^2/m^2", 0, default=200.0),
    Variable("tilt_weight", "1/rad^2", 0, default=3000.0),
    Variable("yaw_weight", "1/rad^2", 0, default=500.0),
    Variable("rate_weight", "s^2/rad^2", 0, default=5.0),
    Variable("shear_weight", "1/N^2", 0, default=0.001),
    Variable("load_weight", "1/N^2", 0, default=0.0002),
)
# The columns of the parameters.
MASS_AND_FRICTION = slice(0, 2)  # the two that training varies
INERTIA = slice(2, 5)
COST_WEIGHTS = slice(5, 12)
