"""Drive a car along a track.

A `Track` is loaded from a team's waypoint file, and a `Car` describes the vehicle. The `Driver`
turns each measured pose into a `Command`. A `Lidar` finds obstacles for the driver to pass.
"""

from .car import Car
from .driver import Command, Driver
from .lidar import Lidar
from .track import Track

__all__ = ["Car", "Command", "Driver", "Lidar", "Track"]
