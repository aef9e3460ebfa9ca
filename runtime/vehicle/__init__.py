"""Drive a car along a track."""

from .car import Car
from .driver import Command, Driver
from .lidar import Lidar
from .track import Track

__all__ = ["Car", "Command", "Driver", "Lidar", "Track"]
