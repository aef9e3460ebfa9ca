"""From a laser scan to the obstacles that `Driver.step` takes."""

from .lidar import Lidar

__all__ = ["Lidar"]
