"""From a pose to a `Command`: estimate, supervise, choose, shape."""

from .driver import Driver
from .records import Command

__all__ = ["Command", "Driver"]
