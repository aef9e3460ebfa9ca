# ackermann_msgs has no wheel, so the tests generate messages with its names and fields.
cmake_minimum_required(VERSION 3.20)
project(ackermann_msgs)
find_package(ament_cmake_core REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(std_msgs REQUIRED)
# The wheels name the Python headers of the machine that built them.
foreach(name std_msgs builtin_interfaces)
  set_target_properties(${name}::${name}__rosidl_generator_py PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()
rosidl_generate_interfaces(${PROJECT_NAME}
  msg/AckermannDrive.msg msg/AckermannDriveStamped.msg DEPENDENCIES std_msgs)
ament_package()
