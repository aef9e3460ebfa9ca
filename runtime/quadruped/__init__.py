"""Make a quadruped trot: `Walker` turns what the robot senses into joint torques.

Nothing here depends on a simulator.
"""

from .walker import Sensed, Walker

__all__ = ["Sensed", "Walker"]
