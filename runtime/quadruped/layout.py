"""Where each quantity is in the quadruped bundle's state and reference."""

POSITION = slice(0, 3)
VELOCITY = slice(3, 6)
YAW = 8
WANTED_VELOCITY = slice(0, 2)
FEET = slice(4, 16)
CONTACTS = slice(16, 20)
PHASE = 20
