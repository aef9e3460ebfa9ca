<?xml version="1.0"?>
<!-- An invented arm of seven joints, which stands upright at zero. -->
<robot name="seven_joints">
  <link name="link_0"/>
  <link name="link_1">
    <inertial>
      <origin xyz="0 0 0.09"/>
      <mass value="5"/>
      <inertia ixx="0.06" iyy="0.06" izz="0.03" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_1" type="revolute">
    <parent link="link_0"/>
    <child link="link_1"/>
    <origin xyz="0 0 0.16"/>
    <axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="link_2">
    <inertial>
      <origin xyz="0 0 0.1"/>
      <mass value="4.5"/>
      <inertia ixx="0.05" iyy="0.05" izz="0.025" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_2" type="revolute">
    <parent link="link_1"/>
    <child link="link_2"/>
    <origin xyz="0 0 0.2"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.1" upper="2.1" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="link_3">
    <inertial>
      <origin xyz="0 0 0.1"/>
      <mass value="3.4"/>
      <inertia ixx="0.04" iyy="0.04" izz="0.02" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_3" type="revolute">
    <parent link="link_2"/>
    <child link="link_3"/>
    <origin xyz="0 0 0.21"/>
    <axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="link_4">
    <inertial>
      <origin xyz="0 0 0.09"/>
      <mass value="3"/>
      <inertia ixx="0.03" iyy="0.03" izz="0.015" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_4" type="revolute">
    <parent link="link_3"/>
    <child link="link_4"/>
    <origin xyz="0 0 0.2"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2.1" upper="2.1" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="link_5">
    <inertial>
      <origin xyz="0 0 0.1"/>
      <mass value="2"/>
      <inertia ixx="0.015" iyy="0.015" izz="0.0075" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_5" type="revolute">
    <parent link="link_4"/>
    <child link="link_5"/>
    <origin xyz="0 0 0.19"/>
    <axis xyz="0 0 1"/>
    <limit lower="-2.9" upper="2.9" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="link_6">
    <inertial>
      <origin xyz="0 0 0.03"/>
      <mass value="1.5"/>
      <inertia ixx="0.004" iyy="0.004" izz="0.002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_6" type="revolute">
    <parent link="link_5"/>
    <child link="link_6"/>
    <origin xyz="0 0 0.2"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.1" upper="2.1" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="link_7">
    <inertial>
      <origin xyz="0 0 0.02"/>
      <mass value="0.4"/>
      <inertia ixx="0.0008" iyy="0.0008" izz="0.0004" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="joint_7" type="revolute">
    <parent link="link_6"/>
    <child link="link_7"/>
    <origin xyz="0 0 0.08"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3.0" upper="3.0" effort="300" velocity="10"/>
    <dynamics damping="0.5"/>
  </joint>
  <link name="tool"/>
  <joint name="flange" type="fixed">
    <parent link="link_7"/>
    <child link="tool"/>
    <origin xyz="0 0 0.06"/>
  </joint>
</robot>
