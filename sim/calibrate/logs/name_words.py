"""The words with which people name topics and columns, by what they suggest."""

import re


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


LOCALISER = _words(
    "pf amcl slam vicon mocap optitrack vrpn qualisys truth tracked inferred localization "
    "localisation global map gt gps gnss rtk cartographer"
)
WHEELS = _words("wheel wheels encoder encoders enc odom odometry vesc tacho")
MEASURED = _words(
    "measured measurement meas actual act feedback fb state sensor sensors sensed true real "
    "estimated estimate est ekf filtered imu lidar"
)
COMMAND = _words("cmd command commands commanded ref reference target desired setpoint")
# These mean a command in a column's name. In a topic's they are often a mere namespace.
COLUMN_COMMAND = COMMAND | _words(
    "des sp set req request requested demand input u ctrl control drive applied"
)
NOT_THE_CAR = _words("goal initialpose initial waypoint lookahead clicked opp opponent obstacle")
RAW_UNIT = _words("motor servo erpm rpm pwm throttle duty percent norm normalized normalised")
# These turn a quantity into another, as in `yaw rate`, `acc x` or `max speed`.
OTHER_QUANTITY = _words(
    "acc accel acceleration jerk gyro mag angular ang rate dot diff change delta error err offset "
    "bias std var variance cov covariance sigma min max limit gain lateral lat vertical force "
    "torque slip lap step solve solver compute v vel velocity speed linear twist steer steering "
    "orientation rotation quat quaternion yaw roll pitch pred predicted"
)
# These say nothing about where a value comes from.
FILLER = _words(
    "car vehicle veh ego robot base link body world pose pos position transform data value msg "
    "angle forward longitudinal long lon front ground coordinate coord of the from header"
)

_GREEK = str.maketrans(
    {"ψ": " psi ", "θ": " theta ", "ϑ": " theta ", "φ": " phi ", "ϕ": " phi ", "δ": " delta "}
)


def split_words(name: str) -> list[str]:
    """Return the words of a name in lower case: `/pf/trackedPose` gives pf, tracked and pose."""
    spaced = re.sub(r"([a-z])([A-Z])", r"\1 \2", name)
    return re.findall(r"[^\W\d_]+", spaced.lower().translate(_GREEK))
