"""The quadruped's named states, controls, references and parameters. The robot is an Aliengo."""

from ..problem import Variable

GRAVITY = 9.81
MASS = 24.637
HEIGHT = 0.35  # m, of the trunk above the centres of the feet
LEGS = ("fl", "fr", "rl", "rr")
# The bundle carries these to the locomotion stack, so that it walks as the policy was trained to.
GAIT = {
    "frequency": 1.4,
    "duty": 0.65,
    "offsets": (0.5, 0.0, 0.0, 0.5),
    "height": HEIGHT,
    "step_height": 0.07,
    "stance": ((0.2399, 0.151), (0.2399, -0.151), (-0.2399, 0.151), (-0.2399, -0.151)),
    "max_correction": 0.2,
}

STATES = (
    *(Variable(axis, "m") for axis in "xyz"),
    *(Variable(f"velocity_{axis}", "m/s") for axis in "xyz"),
    *(Variable(angle, "rad") for angle in ("roll", "pitch", "yaw")),
    *(Variable(f"rate_{axis}", "rad/s") for axis in "xyz"),
)
# Forward, left and up: turned with the robot's yaw, so that the policy need not know it.
_WEIGHT = round(MASS * GRAVITY, 1)
CONTROLS = tuple(
    Variable(
        f"{leg}_force_{axis}",
        "N",
        *((0.0, _WEIGHT) if axis == "z" else (-_WEIGHT / 2, _WEIGHT / 2)),
    )
    for leg in LEGS
    for axis in "xyz"
)
REFERENCES = (
    Variable("wanted_velocity_x", "m/s"),
    Variable("wanted_velocity_y", "m/s"),
    Variable("wanted_height", "m"),
    Variable("wanted_yaw", "rad"),
    *(Variable(f"{leg}_foot_{axis}", "m") for leg in LEGS for axis in "xyz"),
    *(Variable(f"{leg}_contact", "", 0, 1) for leg in LEGS),
    Variable("phase", "cycles"),
)
FEET = slice(4, 16)
CONTACTS = slice(16, 20)
PHASE = 20
PARAMETERS = (
    Variable("mass", "kg", 1, default=MASS, trained=(22.0, 29.0)),
    # Under the slickest ground's 0.5: a foot that is pushed to the very edge of its cone slides.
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
