"""A robot's rigid-body dynamics, from its URDF or MJCF file."""
