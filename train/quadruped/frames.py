"""Turning vectors between the world's axes and the robot's heading."""

import torch
from torch import Tensor


def turned(vectors: Tensor, yaw: Tensor) -> Tensor:
    """(..., 3) vectors, turned about the vertical by `yaw`, which broadcasts with (...)."""
    x, y, z = vectors.unbind(-1)
    cos = yaw.cos()
    sin = yaw.sin()
    return torch.stack([cos * x - sin * y, sin * x + cos * y, z], dim=-1)
