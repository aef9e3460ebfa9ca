"""Where each quantity is in the state and in the reference of the quadruped's bundle.

The state is the body's position, velocity, roll, pitch and yaw, and angular rates. The reference is
the wanted velocity, height and yaw, followed by the feet, their contacts and the gait's phase. The
legs are in the order front left, front right, rear left, rear right.
"""

NUM_LEGS = 4

# In the state.
POSITION = slice(0, 3)  # m
VELOCITY = slice(3, 6)  # m/s, in the world's axes
YAW = 8  # rad

# In the reference.
WANTED_VELOCITY = slice(0, 2)  # m/s, in the world's x and y
FEET = slice(4, 16)  # m: x, y and z of each foot from the centre of mass, in the world's axes
CONTACTS = slice(16, 20)  # 1 for a foot in stance, and 0 for one in swing
PHASE = 20  # the share of the gait's cycle that has passed, from 0 to 1
