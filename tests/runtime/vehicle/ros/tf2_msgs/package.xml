<?xml version="1.0"?>
<package format="3">
  <name>tf2_msgs</name>
  <version>0.0.0</version>
  <description>The message that the node's tests need.</description>
  <maintainer email="none@example.org">step-mppi</maintainer>
  <license>As the project's</license>
  <member_of_group>rosidl_interface_packages</member_of_group>
</package>
