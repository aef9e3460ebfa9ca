"""The parts of the ROS 2 node. Only `sources`, `displays` and `node` import ROS."""
