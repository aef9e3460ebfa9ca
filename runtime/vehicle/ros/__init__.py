"""The parts of the ROS 2 node that `runtime.vehicle.ros_node` runs.

Only `node`, `subscriptions`, `displays` and `log_forwarding` import ROS. The other modules hold the
logic, and can be used and tested without it.

Two kinds of time appear, both in seconds. A `stamp` is from a message's header, on its publisher's
clock. `now`, and every name that ends in `_at`, is on this computer's steady clock.
"""
