"""ros2 launch examples/drive.launch.py bundle:=BUNDLE track:=FILE.csv [car:=FILE.toml ...]

Launch it where `python3` has step-mppi installed. There is no ROS package to build.
docs/ros.md explains the arguments.
"""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction

NEEDED = ["bundle", "track"]
OPTIONAL = (
    "borders columns car speed delay rate backend log_folder odom_topic drive_topic frame "
    "pose_topic pose_type base_frame speed_topic applied_topic lookahead scan_topic scan_mount "
    "deadline speed_limit speed_limit_topic"
)


def start(context: LaunchContext) -> list[ExecuteProcess]:
    command = ["python3", "-m", "runtime.vehicle.ros_node", "--ros-args"]
    for name in NEEDED + OPTIONAL.split():
        if value := context.launch_configurations[name]:
            quoted = value.replace("'", "''")  # ROS reads each value as YAML
            command += ["-p", f"{name}:='{quoted}'"]
    return [ExecuteProcess(cmd=command, output="screen")]


def generate_launch_description() -> LaunchDescription:
    arguments = [DeclareLaunchArgument(name) for name in NEEDED]
    arguments += [DeclareLaunchArgument(name, default_value="") for name in OPTIONAL.split()]
    return LaunchDescription([*arguments, OpaqueFunction(function=start)])
