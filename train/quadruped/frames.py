"""Rotate vectors between the world's axes and the robot's heading."""

import torch
from torch import Tensor


def rotate_about_vertical(vectors: Tensor, yaw: Tensor) -> Tensor:
    """Rotate (..., 3) vectors about the vertical by `yaw` radians, which broadcasts with (...).

    The robot's yaw takes a vector from its heading frame to the world's, and minus that yaw back.
    """
    x, y, z = vectors.unbind(-1)
    cos = yaw.cos()
    sin = yaw.sin()
    return torch.stack([cos * x - sin * y, sin * x + cos * y, z], dim=-1)
