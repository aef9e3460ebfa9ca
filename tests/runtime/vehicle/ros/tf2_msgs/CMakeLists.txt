# tf2_msgs has no wheel, so the tests generate a message with its names and fields.
cmake_minimum_required(VERSION 3.20)
project(tf2_msgs)
find_package(ament_cmake_core REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(geometry_msgs REQUIRED)
# The wheels name the Python headers of the machine that built them.
foreach(name geometry_msgs std_msgs builtin_interfaces)
  set_target_properties(${name}::${name}__rosidl_generator_py PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
endforeach()
rosidl_generate_interfaces(${PROJECT_NAME}
  msg/TFMessage.msg DEPENDENCIES geometry_msgs)
ament_package()
